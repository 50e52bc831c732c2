"""Network files give a deployment, or are refused in a sentence."""

import shutil

from hypothesis import strategies as st

from sppda import InputError
from sppda_lab.config.network_file import load_network
from sppda_lab.config.network_writer import save_network
from tests.parsers.fuzzing import as_bytes, assert_is_clear, fuzzed, saved, spoiled_text
from tests.support import EXAMPLES

EXAMPLE = (EXAMPLES / "network.toml").read_text().partition("\n")[2]
TEXTS = [
    EXAMPLE,
    f"""{EXAMPLE}[server]
listen = "127.0.0.1:8700"
window = 0.1
grace = 600
max_bitrate = 9mbit
placement_hours = 22:00-06:00
exclude = [".git", "[a-z]*"]
[demands]
lab-2 = ["a", "b"]
""",
    "[scheme]\nprofile = 2, 1\nhelper_memory = 1/2\nprivate_memory = 25%\n",
    """[scheme]
helper_size = 1MB
private_size = 0
active_users = 1.5
[[helpers]]
name = "north"
users = 1
pin = ["./course/**"]
[[helpers]]
users = 1
size = "2 MiB"
""",
]


def load_and_save(text):
    """The planner is no parser, and would spend seconds on its usual number of subfiles."""
    if "array" not in text:
        text = text.replace("[scheme]\n", "[scheme]\nmax_subfiles = 8\n")
    with saved(as_bytes(text)) as path:
        shutil.copy(EXAMPLES / "example1.txt", path.parent)
        try:
            found = load_network(path)
        except InputError as error:
            return assert_is_clear(error)
        save_network(found, path)
        again = load_network(path)
    assert (again.users, again.helpers, again.sizing) == (found.users, found.helpers, found.sizing)
    return found


def test_the_samples_are_valid_before_they_are_spoiled():
    assert all(map(load_and_save, TEXTS))


@fuzzed(2000, spoiled_text(st.sampled_from(TEXTS), ["\\u007f", "\\n", "```", "[[helpers]]"]))
def test_any_text_is_a_network_that_can_be_saved_or_is_refused(text):
    load_and_save(text)
