"""Finds snippets of Rust wherever they stand, and puts a replacement for each behind a condition.

Code is compared token by token, without comments and trailing commas. So a snippet still matches
after its code has been reformatted, or moved to another file.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import combinations

MARK_START = "«"
MARK_END = "»"

# Literals are whole tokens, so that the `//` of a URL starts no comment.
TOKEN = re.compile(
    r"""
      (?P<comment> //[^\n]* | /\*.*?\*/ )
    | [bc]?r(?P<hashes>\#*)".*?"(?P=hashes)
    | [bc]?"(?:\\.|[^"\\])*"
    | b?'(?:\\.[^']*|[^'\\])'
    | \w+
    | \S
    """,
    re.VERBOSE | re.DOTALL,
)


class SnippetError(Exception):
    """A snippet is malformed, or does not name exactly one place."""


@dataclass(frozen=True)
class Token:
    text: str
    start: int
    end: int


@dataclass(frozen=True)
class Place:
    """The characters of a file from `start` up to `end`. An empty place lies between statements."""

    file: str
    start: int
    end: int


@dataclass(frozen=True)
class Switch:
    """While `condition` holds, `replacement` runs instead of the code at `place`."""

    place: Place
    condition: str
    replacement: str


def tokenize(code: str) -> list[Token]:
    tokens: list[Token] = []
    for match in TOKEN.finditer(code):
        if match["comment"]:
            continue
        if match[0] in (")", "]", "}", ">") and tokens and tokens[-1].text == ",":
            tokens.pop()
        tokens.append(Token(match[0], match.start(), match.end()))
    return tokens


def parse(snippet: str) -> tuple[list[str], range]:
    """Returns a snippet's tokens, and the indexes of the marked ones. Without marks, that is all."""
    words = [token.text for token in tokenize(snippet)]
    marks = [word for word in words if word in (MARK_START, MARK_END)]
    code = [word for word in words if word not in marks]
    if not code:
        raise SnippetError(f"`{snippet}` holds no code")
    if not marks:
        return code, range(len(code))
    if marks != [MARK_START, MARK_END]:
        raise SnippetError(f"`{snippet}` must mark one part, as {MARK_START}part{MARK_END}")
    return code, range(words.index(MARK_START), words.index(MARK_END) - 1)


class Source:
    """The files in which snippets are looked for."""

    def __init__(self, files: Mapping[str, str]) -> None:
        self.files = files
        self.tokens = {file: tokenize(code) for file, code in files.items()}
        self.words = {file: [token.text for token in it] for file, it in self.tokens.items()}

    def find(self, snippet: str) -> Place:
        """Returns the place of the snippet's marked part."""
        wanted, marked = parse(snippet)
        matches = [
            (file, self.tokens[file][index : index + len(wanted)])
            for file, words in self.words.items()
            for index, word in enumerate(words)
            if word == wanted[0] and words[index : index + len(wanted)] == wanted
        ]
        if not matches:
            raise SnippetError(f"`{snippet}` matches nothing; make it follow the code")
        if len(matches) > 1:
            lines = ", ".join(self.line_of(file, tokens[0]) for file, tokens in matches)
            raise SnippetError(f"`{snippet}` matches at {lines}; give it more context")
        file, tokens = matches[0]
        if marked:
            return Place(file, tokens[marked.start].start, tokens[marked.stop - 1].end)
        offset = tokens[marked.start - 1].end if marked.start else tokens[0].start
        return Place(file, offset, offset)

    def line_of(self, file: str, token: Token) -> str:
        line = self.files[file].count("\n", 0, token.start) + 1
        return f"{file}:{line}"

    def with_switches(self, switches: Iterable[Switch]) -> dict[str, str]:
        """Returns the text of every file, with the switches in it."""
        by_file: dict[str, list[Switch]] = {file: [] for file in self.files}
        for switch in switches:
            by_file[switch.place.file].append(switch)
        return {file: rewrite(self.files[file], it) for file, it in by_file.items()}


def rewrite(code: str, switches: list[Switch]) -> str:
    """Wraps each switch's place in an `if`. One place may lie within another, or be the same."""
    outermost_first = sorted(switches, key=lambda it: (it.place.start, -it.place.end))
    for outer, inner in combinations(outermost_first, 2):
        if inner.place.start < outer.place.end < inner.place.end:
            raise SnippetError(
                f"the marked parts for {outer.condition} and {inner.condition} overlap; "
                "make one contain the other"
            )

    # At one offset, places end before others start; the inner ends first, the outer starts first.
    insertions: list[tuple[int, int, str]] = []
    for rank, switch in enumerate(outermost_first, start=1):
        start, end = switch.place.start, switch.place.end
        opening = f" if {switch.condition} {{ {switch.replacement} }} else {{ "
        if start == end:
            insertions.append((start, 0, opening + "}"))
        elif code[end - 1] == ";":
            insertions += [(start, rank, opening), (end, -rank, " }")]
        else:
            insertions += [(start, rank, "(" + opening), (end, -rank, " })")]
    for offset, _, text in sorted(insertions, reverse=True):
        code = code[:offset] + text + code[offset:]
    return code
