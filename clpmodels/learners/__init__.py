"""First stages: predictions of b(x), one learner a file."""
