"""The reader beside MAD-X on random scripts, and on damaged ones."""

from collections import Counter

from support.madx_differences import verdicts
from support.madx_mutations import escapes


def test_a_random_script_gives_the_map_of_madx_or_is_refused(tmp_path):
    found = dict(verdicts(range(60), tmp_path))
    assert {seed: text for seed, text in found.items() if " " in text} == {}
    assert Counter(found.values())["equal"] >= 38  # refusing is no way to pass


def test_nothing_but_a_file_error_comes_of_a_damaged_script(tmp_path):
    assert list(escapes(range(200), tmp_path)) == []
