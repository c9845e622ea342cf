"""Run with `python3 ci/snippets_test.py`."""

import unittest

from snippets import SnippetError, Source, Switch


def marked(code: str, snippet: str) -> str:
    place = Source({"other.rs": "fn other() {}", "a.rs": code}).find(snippet)
    return code[place.start : place.end]


def switched(code: str, *edits: tuple[str, str]) -> str:
    source = Source({"a.rs": code})
    switches = [Switch(source.find(find), f"on{n}", put) for n, (find, put) in enumerate(edits)]
    return " ".join(source.with_switches(switches)["a.rs"].split())


class Finding(unittest.TestCase):
    def test_layout_comments_and_trailing_commas_do_not_count(self) -> None:
        code = "send(\n    a, // The first.\n    /* Then */ b\n        .len(),\n);"
        self.assertEqual(marked(code, "send(a, «b.len()»)"), "b\n        .len()")

    def test_comments_strings_and_longer_names_hold_no_match(self) -> None:
        for code in ["// a + b", '"a + b"', 'r#"" a + b ""#', "a + bc"]:
            with self.subTest(code), self.assertRaisesRegex(SnippetError, "matches nothing"):
                marked(code, "a + b")

    def test_literals_and_lifetimes_hide_no_code(self) -> None:
        for before in ['"http://x"', "'\"'", r"'\''", r'"\\"', "&'a x", r'r"\"']:
            with self.subTest(before):
                self.assertEqual(marked(f"f({before}, a + b, \"\", 'c')", "a + b"), "a + b")

    def test_a_second_match_is_named(self) -> None:
        with self.assertRaisesRegex(SnippetError, "a.rs:1, b.rs:2"):
            Source({"a.rs": "f(x)", "b.rs": "\nf(x)"}).find("f(x)")

    def test_a_malformed_snippet_is_refused(self) -> None:
        for snippet in ["", "«»", "«a", "»a«", "«a» + «b»"]:
            with self.subTest(snippet), self.assertRaisesRegex(SnippetError, "no code|one part"):
                marked("a + b", snippet)


class Switching(unittest.TestCase):
    def test_an_expression_keeps_its_precedence(self) -> None:
        self.assertEqual(switched("a * b", ("«a» *", "1")), "( if on0 { 1 } else { a }) * b")

    def test_a_statement_is_removed_and_another_added(self) -> None:
        self.assertEqual(
            switched("a(); b();", ("a();", ""), ("a(); «» b", "c();")),
            "if on0 { } else { a(); } if on1 { c(); } else { } b();",
        )

    def test_places_nest(self) -> None:
        self.assertEqual(
            switched("a + b", ("b", "1"), ("a + b", "2"), ("b", "3")),
            "( if on1 { 2 } else { a + ( if on0 { 1 } else { ( if on2 { 3 } else { b }) }) })",
        )

    def test_places_cannot_cross(self) -> None:
        with self.assertRaisesRegex(SnippetError, "overlap"):
            switched("a + b + c", ("a + b", "1"), ("b + c", "2"))


if __name__ == "__main__":
    unittest.main()
