"""Names as a paper sets them, in the TeX that LaTeX, MathML converters and matplotlib all read."""

import re
import unicodedata
from collections.abc import Sequence

_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi "
    "chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega "
    "varepsilon vartheta varpi varrho varsigma varphi"
)
_GREEK_CHARACTERS = "αβγδϵζηθικλμνξπρστυϕχψωΓΔΘΛΞΠΣΥΦΨΩεϑϖϱςφ"
GREEK = dict(zip(_GREEK_CHARACTERS, _GREEK_NAMES.split(), strict=True))
_LETTERS = {
    **{name: f"\\{name}" for name in GREEK.values()},
    **{character: f"\\{name}" for character, name in GREEK.items()},
    "lamda": r"\lambda",
    "µ": r"\mu",
}
# The letter of each, and what stands below and above it.
REPRODUCTION_NUMBERS = {
    "R0": ("R", "0", ""),
    "R0_basic": ("R", "0", "basic"),
    "type_number": ("T", "", ""),
    "invasion": ("R", "", "inv"),
}
_ACCENTS = ("hat", "bar", "tilde")
_LONGEST_ITALIC = 2
_PARTS = re.compile(r"(?P<name>[^\[]*?)(?P<star>\**)(?:\[(?P<indices>.*)\])?(?P<mark>\**)", re.DOTALL)
_GREEK_FIRST = re.compile(rf"({'|'.join(_LETTERS)})([A-Z][A-Za-z]?\d*)")
_SUBSCRIPT_DIGITS = str.maketrans("₀₁₂₃₄₅₆₇₈₉", "0123456789")


def name_tex(text: str) -> str:
    """A name that stands alone. `S'` is a derivative, and `R0` the reproduction number."""
    if text.endswith("'"):
        return rf"\frac{{d{symbol_tex(text[:-1])}}}{{dt}}"
    kind, _, about = text.removesuffix("]").partition("[")
    if kind in REPRODUCTION_NUMBERS:
        return reproduction_tex(kind, [part.strip() for part in about.split(",") if part])
    return symbol_tex(text)


def reproduction_tex(kind: str, about: Sequence[str]) -> str:
    """One of REPRODUCTION_NUMBERS, for the strains or populations that it is `about`."""
    letter, own, above = REPRODUCTION_NUMBERS[kind]
    below = ",".join(filter(None, [own, *map(word_tex, about)]))
    return (
        rf"\mathcal{{{letter}}}"
        + (f"_{{{below}}}" if below else "")
        + (f"^{{{word_tex(above)}}}" if above else "")
    )


def symbol_tex(text: str, indices: Sequence[str] = ()) -> str:
    """`beta_vh`, `I1`, `S[child]` or `I*`, with further `indices` that are TeX already."""
    found = _PARTS.fullmatch(text)
    if found is None:
        return word_tex(text)
    base, subscripts = _split(found["name"])
    stars = found["star"] + found["mark"]
    if subscripts and subscripts[-1] == "star":
        stars += "*"
        subscripts.pop()
    if subscripts and subscripts[-1] in _ACCENTS:
        base = f"\\{subscripts.pop()}{{{base}}}"
    strata = found["indices"].split(",") if found["indices"] not in (None, "*") else []
    below = [*map(_subscript, subscripts), *(_stratum(stratum.strip()) for stratum in strata), *indices]
    return base + (f"_{{{','.join(below)}}}" if below else "") + (f"^{{{stars}}}" if stars else "")


def word_tex(word: str) -> str:
    """Upright, and as text whatever characters it has."""
    if word.isascii() and word.replace("_", "").isalnum():
        escaped = word.replace("_", r"\_")
        return rf"\mathrm{{{escaped}}}"
    harmless = "".join(c if c.isalnum() or c in " .,:;+-=()[]/*" else " " for c in word)
    return rf"\text{{{harmless}}}" if harmless else "{}"


def _split(name: str) -> tuple[str, list[str]]:
    """The TeX of a name's main symbol, and the parts that go below it."""
    head, *rest = unicodedata.normalize("NFC", name).translate(_SUBSCRIPT_DIGITS).split("_")
    if not head or not all(rest):
        return word_tex(name), []
    initial = None if head.rstrip("0123456789") in _LETTERS else re.fullmatch(r"([A-Z])([a-z]\d*)", head)
    if found := initial or re.fullmatch(r"(\D+)(\d+)", head) or _GREEK_FIRST.fullmatch(head):
        head, rest = found[1], [found[2], *rest]
    if len(head) > _LONGEST_ITALIC and head not in _LETTERS and any(len(part) > 2 for part in rest):
        return word_tex(name), []  # a phrase such as birth_rate
    return _symbol(head), rest


def _symbol(part: str) -> str:
    if part in _LETTERS:
        return _LETTERS[part]
    if len(part) <= _LONGEST_ITALIC and all(c in _LETTERS or (c.isascii() and c.isalpha()) for c in part):
        return (
            " ".join(_LETTERS.get(c, c) for c in part)
            if len(part) == 1 or not part.isascii()
            else _pair(part)
        )
    return word_tex(part)


def _pair(letters: str) -> str:
    return rf"\mathit{{{letters}}}"


def _stratum(label: str) -> str:
    """The labels of a matrix's rows are compartments, and keep their own subscripts."""
    return f"{{{symbol_tex(label)}}}" if re.fullmatch(r"[A-Z](\d+|_\w+)", label) else _subscript(label)


def _subscript(part: str) -> str:
    is_short = re.fullmatch(r"[A-Za-z]{0,2}\d*|[a-z] ?[-+] ?\d+", part) and part not in _LETTERS
    return part if is_short else _symbol(part)
