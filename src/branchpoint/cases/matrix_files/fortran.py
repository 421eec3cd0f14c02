"""Numbers as Fortran prints them."""

import re


def with_plain_numbers(text: str) -> str:
    """An exponent may start with D or Q; one of three digits may have no letter at all."""
    text = text.replace("−", "-").replace("\u00a0", " ")
    text = re.sub(r"(?<=[\d.])[dDqQ](?=[+-]?\d)", "e", text)
    return re.sub(r"(\.\d*)([+-]\d{3})(?![\w.])", r"\1e\2", text)
