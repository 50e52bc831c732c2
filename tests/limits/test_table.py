import ast
from pathlib import Path

from tests.limits.table import ROWS


def test_every_row_of_the_manuals_limits_is_tried_by_a_test():
    tried = {
        call.args[0].value
        for path in Path(__file__).parent.glob("test_*.py")
        for test in ast.parse(path.read_text()).body
        if getattr(test, "name", "").startswith("test_")
        for call in ast.walk(test)
        if isinstance(call, ast.Call) and getattr(call.func, "id", "") == "limit"
    }
    assert tried == set(ROWS)
