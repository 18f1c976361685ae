import inspect
import re
from functools import partial
from pathlib import Path

import pytest

import uqlab as uq
from uqlab.fitting.problem.noise.family import Family
from uqlab.models.statistics import Statistic
from uqlab.models.summaries import Summary
from uqlab.parameters.distributions import Distribution

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "reports" / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_examples_run_and_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    for name, content in re.findall(r"`(\S+)`:\n\n```csv\n(.*?)```", text, re.DOTALL):
        Path(name).write_text(content, encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {"__name__": "example"})
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", prose(page)):
        assert (target := page.parent / (path or page.name)).exists(), path
        assert not anchor or anchor in anchors(target), (path, anchor)


def prose(page):
    return re.sub("```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def anchors(page):
    headings = re.findall("^#+ (.*)", prose(page), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


def test_the_readme_leads_to_every_page():
    assert [p.name for p in PAGES[2:] if f"(docs/{p.name})" not in prose(PAGES[0])] == []


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    for module in (uq, uq.dist, uq.noise, uq.statistic, uq.summary, uq.catalog, uq.testing):
        for name in module.__all__:
            assert getattr(module, name) and re.search(rf"`{name}[`(]", text), name


def test_the_reference_has_the_arguments_in_their_order():
    """The positional ones of each name that it lists, and only keywords that there are."""
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    firsts = " ".join(row.split("|")[1] for row in text.splitlines() if row.startswith("| `"))
    for name in filter(lambda name: f"`{name}(" in firsts, uq.__all__):
        own = inspect.signature(getattr(uq, name)).parameters
        listed = re.search(rf"`{name}\((.*?)\)`", firsts)[1].partition("*")
        before, _, after = (re.findall(r"\w+", each) for each in listed)
        assert before == [k for k, v in own.items() if v.kind < v.KEYWORD_ONLY], name
        assert {*after} <= {*own}, name


# The members that the package's files share, and that are promised to nobody.
INTERNAL = {
    uq.Model: """accuracy_warnings add_motion adder_interface age_interface approximation_warnings
        array_shapes
        built_in_capabilities check_subgroup checked_runs date_clock declared_theta
        defining_structure equations_interface extended_by flows_interface formulas_interface
        inner_batch inner_model jumps_interface model_description population_interface
        program_interface recompile_formulas run_span run_start runs_per_chunk times_to_solve
        users_overrides watcher_interface with_correlations_of with_initial_parameters""",
    uq.Emulator: "approximation_interface fingerprint_parts from_stored",
    uq.Capabilities: "one_by_one",
    Family: "fisher integrals normal_scores scores working",
    uq.Input: "at_times columns degree knots knots_after named reach_warnings value_parameters",
    uq.Batch: "describe part split take",
    uq.Runs: "checked failed only part raised require_any require_layout size",
    uq.Parameter: """check distribution_text has_own_distribution is_latent
        log_density_on_search_scale scipy_prior""",
    Distribution: "given_arguments",
    uq.dist.Dirichlet: "marginal",
    uq.noise.Noise: "outputs parameters read traits variance",
    uq.Problem: """fingerprint_parts from_parts held likelihood require_likelihood scales_at
        with_noise_priors with_noise_stated with_observed""",
    uq.Target: "allot density",
    uq.Result: "provenance require_variable section upgraded",
    uq.Fit: "drawn_names joint_draws warnings_for",
    Statistic: "by_group moment_name standard_error",
    Summary: "label_and_unit measurer_for",
}


def test_the_reference_has_every_public_member():
    """Each is in the row of its class or of a base, unless it is an argument or is internal."""
    rows = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8").splitlines()
    modules = (uq, uq.dist, uq.noise, uq.statistic, uq.summary)
    classes = [
        c for m in modules for c in map(partial(getattr, m), m.__all__) if isinstance(c, type)
    ]
    unlisted = []
    for each in classes:
        bases = [*each.__mro__, uq.Method] if issubclass(each, uq.Method) else each.__mro__
        names = "|".join(base.__name__ for base in bases)
        listed = " ".join(row for row in rows if re.match(rf"\|[^|]*`({names})[`(]", row))
        given = {*dir(Exception), *getattr(each, "__dataclass_fields__", ())}
        given |= {name for base in bases for name in INTERNAL.get(base, "").split()}
        unlisted += [
            f"{each.__name__}.{name}"
            for name in dir(each)
            if not (name[0] == "_" or name in given or re.search(rf"`{name}[`(]", listed))
        ]
    assert unlisted == []


def test_each_way_of_extending_is_short_and_public():
    text = (ROOT / "docs" / "extending.md").read_text(encoding="utf-8")
    examples = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    internal = "|".join(" ".join(INTERNAL[kind] for kind in (uq.Model, uq.Target)).split())
    assert len(examples) == 6
    for example in examples:
        assert len(example.splitlines()) < 50
        assert not re.search(rf"from uqlab|\._|\.({internal})\b", example)
