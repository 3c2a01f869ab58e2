"""Users' text, made harmless in LaTeX and in Markdown."""

import re

_LATEX = str.maketrans(
    {
        **{mark: f"\\{mark}" for mark in "&%$#_{}"},
        **{mark: f"{{{mark}}}" for mark in "[]*"},  # after \\, LaTeX reads these as options
        "\\": r"\textbackslash{}",
        "~": r"$\sim$",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        '"': r"\texttt{\char34}",
        "−": "$-$",
        "\n": " ",
        "\r": " ",
    }
)


def latex(text: str) -> str:
    """Escape text so that LaTeX prints it literally."""
    escaped = text.translate(_LATEX).replace("--", "-{}-").replace("   ", r"\quad{}")
    return re.sub(r"^-(?=\d)", "$-$", escaped)


def markdown(text: str) -> str:
    """Escape text so that Markdown shows it literally, on one line."""
    return re.sub(r"([\\`*_\[\]<>|~$&#])", r"\\\1", re.sub(r"[\r\n]+", " ", text))
