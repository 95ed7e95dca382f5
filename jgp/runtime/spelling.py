"""One form for the spellings of a name or of a level."""

import unicodedata


def tidied(text: str) -> str:
    """The same for spellings that look the same."""
    return " ".join(unicodedata.normalize("NFC", text).split())


def folded(text: str) -> str:
    """The same, too, for spellings that differ in letter case, or as µ does from μ."""
    return tidied(unicodedata.normalize("NFKC", text).casefold())
