from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.core
def test_no_folder_has_more_than_14_files_side_by_side():
    folders = {
        path.parent
        for top in ("jaxkf", "tests", "experiments")
        for path in (ROOT / top).rglob("*.py")
    }
    counts = {str(folder): len(list(folder.glob("*.py"))) for folder in folders}
    assert len(counts) > 20 and not {name: n for name, n in counts.items() if n > 14}
