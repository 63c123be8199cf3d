"""The examples in a release's manual still run."""

import pytest
from release import releases

PAGES = [page for folder in releases.FOLDERS for page in sorted(folder.glob("manual/*.txt"))]


@pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: f"{page.parents[1].name} {page.stem}")
def test_a_page_runs_from_top_to_bottom(page):
    exec(compile(page.read_text(encoding="utf-8"), page, "exec"), {"__name__": "example"})
