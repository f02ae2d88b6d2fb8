"""The manual's examples run and print what it shows, and its links lead somewhere."""

import functools
import re
import tomllib

import numpy as np
import pytest
import scipy.optimize

import distributed_sa
from distributed_sa.cli.job.arguments import job_arguments
from distributed_sa.cli.job.file import read_job
from docs.refresh import BLOCK, COMMAND, PAGES, ROOT, refreshed
from tests.runs import named


def read(page):
    return page.read_text(encoding="utf-8")


def prose(page):
    return BLOCK.sub("", read(page))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def gist(text):
    """Return each code block whole, but of printed output only the first word, such as a run's status."""
    return [
        [re.findall(r"[A-Za-z]{2,}", printed)[:1] for printed in COMMAND.split(body)]
        if kind in ("console", "text output")
        else body
        for kind, body in BLOCK.findall(text)
    ]


@pytest.mark.parametrize("page", [page for page in PAGES if "```" in read(page)], ids=lambda page: page.name)
def test_examples_run_in_order_and_print_what_is_shown(page):
    assert gist(refreshed(page)) == gist(read(page)), "If the change is meant, run python -m docs.refresh"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    manual = read(PAGES[0]).partition("\n## Manual\n")[2]
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT).as_posix()})" not in manual] == []


def test_the_api_reference_lists_every_public_name():
    listed = re.findall(r"^\| `(\w+)` \|", read(ROOT / "docs" / "api.md"), re.MULTILINE)
    assert sorted(listed) == distributed_sa.__all__


@pytest.mark.parametrize("job", sorted(ROOT.glob("jobs/*/job.toml")), ids=lambda job: job.parent.name)
def test_the_examples_page_lists_the_job_with_its_budget(job):
    row = re.search(
        rf"^\|.*\(\.\./jobs/{job.parent.name}/job.toml\).*", read(ROOT / "docs/examples.md"), re.M
    )
    assert row
    assert f"| {tomllib.loads(read(job))['run']['budget']:,} |" in row[0]


def depot(speeds, *, trucks, minutes_apart, prices):
    """Return the mean cost and the mean stay over 10,000 days, by Lindley's recursion."""
    rng, days = np.random.default_rng(0), 10_000
    arrival = unloaded = washed = stay = np.zeros(days)
    for _ in range(trucks):
        dock, wash = rng.gamma(4, 15 / speeds[:, None], (2, days))
        arrival = arrival + rng.exponential(minutes_apart, days)
        unloaded = np.maximum(unloaded, arrival) + dock
        washed = np.maximum(washed, unloaded) + wash
        stay = stay + (washed - arrival) / trucks
    return washed.mean() / 60 * np.dot(prices, speeds), stay.mean()


def test_the_tutorials_answer_is_the_one_that_its_prose_gives():
    job = read_job(ROOT / "jobs" / "tutorial", ["run.budget=1000"])
    truth = functools.partial(depot, **job.spec.parameters)
    limit = {"type": "ineq", "fun": lambda speeds: 30 - truth(speeds)[1]}
    best = scipy.optimize.minimize(lambda speeds: np.log(truth(speeds)[0]), [8, 8], constraints=limit).x
    assert best.round().tolist() == [7, 8]

    result = distributed_sa.minimize(**job_arguments(job) | {"workers": 0, "progress": False})
    cost, stay = truth(result.x)
    assert stay < 30 + 3 * result.noisy_constraints[0].stderr[0]
    # The start costs twice the least.
    assert cost < 1.05 * truth(best)[0]


def test_the_api_reference_lists_the_parts_of_a_result():
    listed = re.findall(r"^\| `(result\.\S+)` \| `(\w+)` \|", read(ROOT / "docs" / "api.md"), re.MULTILINE)
    scope = {"result": named.solve(), "name": "wait", "i": 0}
    assert len(listed) == 6
    for expression, kind in listed:
        assert type(eval(expression, scope)).__name__ == kind
