"""Users' labels as plain text in LaTeX."""

_LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a line break, a bare bracket or star would be read as the break's own argument.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
    "\r": " ",
}


def escape_latex(text: str) -> str:
    """`text` such that LaTeX prints it and runs none of it."""
    return "".join(_LATEX.get(char, char) for char in text)
