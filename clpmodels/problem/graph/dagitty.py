"""A graph as DAGitty exports it, ``dag { U [latent] U -> { D Y } D -> Y }``, as a list of edges."""

import re

from clpmodels.exceptions import CLPError

_WRAPPED = re.compile(r"\s*(\w*)\s*(?:\w+\s*)?\{(.*)\}\s*", re.DOTALL)
#: An attribute with a value, such as a position, says nothing of the model.
_SETTING = re.compile(r'\w+\s*=\s*(?:"[^"]*"|[\w.+-]+)')
_TOKEN = re.compile(r'<->|->|<-|\[[^\]]*\]|\{[\w\s,;"]*\}|"[^"]*"|\w+|[^\s,;]')
_NAME = re.compile(r'"([^"]*)"|(\w+)')
_ARROWS = ("->", "<-", "<->")


def unwrap(text: str) -> tuple[str, list[str]]:
    """The edges, with commas between them, and the nodes that are marked as latent.

    Text in any other form is returned as it is.

    >>> unwrap('dag { bb="0,0,1,1" A [latent,pos="1,2"] A -> { D Y } D -> Y }')
    ('A -> D, A -> Y, D -> Y', ['A'])
    """
    if not (wrapped := _WRAPPED.fullmatch(text)):
        return text, []
    if wrapped[1].casefold() not in ("", "dag", "digraph"):
        raise CLPError(
            f"DAGitty's {wrapped[1]!r} stands for a class of graphs. Give one 'dag', with a "
            "direction for each edge."
        )
    edges: list[str] = []
    latent: list[str] = []
    nodes: list[str] = []
    arrow = None
    for token in _TOKEN.findall(_SETTING.sub(" ", wrapped[2])):
        names = [quoted or word for quoted, word in _NAME.findall(token)]
        if token in _ARROWS and nodes and not arrow:
            arrow = token
        elif token.startswith("[") and not arrow:
            if "selected" in names:
                raise CLPError(
                    f"The node {''.join(nodes[-1:])!r} is marked as selected, but a graph here "
                    "describes everyone. Remove the mark, or use a design for attrition."
                )
            latent += nodes if {"latent", "unobserved"} & set(names) else []
        elif names and not token.startswith("["):
            edges += [f"{a} {arrow} {b}" for a in nodes for b in names if arrow]
            nodes, arrow = names, None
        else:
            raise _unreadable(token)
    if arrow:
        raise _unreadable(arrow)
    return ", ".join(edges), latent


def _unreadable(token: str) -> CLPError:
    return CLPError(
        f"Cannot read {token[:60]!r} in DAGitty's text. Write each edge as 'A -> B' or 'A <-> B', "
        "with no edges inside inner braces."
    )
