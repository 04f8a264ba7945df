"""The choices of the policy, from counts alone: no mesh and no matrix."""

import math
from dataclasses import replace

import pytest

from dolfinx_hp2l.preconditioners import policy
from dolfinx_hp2l.preconditioners.options import parse_settings
from dolfinx_hp2l.preconditioners.recipe import Coarse, Findings, Progress, Sizes
from dolfinx_hp2l.spaces.lines import Stretch

BREAKDOWN = Progress(0, math.inf, 8)


def cube(n, degree, components=1, tdim=3, ranks=1):
    """The counts of a square or cube of simplices with n cells a side."""
    vertices, cells = (n + 1) ** tdim, math.factorial(tdim) * n**tdim
    edges = (2 * n + 1) ** tdim - vertices
    entities = (
        [vertices, edges, cells, 0]
        if tdim == 2
        else [vertices, edges, 1 - vertices + edges + cells, cells]
    )
    nodes = [math.comb(degree - 1, dim) for dim in range(4)]
    blocks = tuple(count * (each > 0) for count, each in zip(entities, nodes, strict=True))
    rows = tuple(count * each * components for count, each in zip(entities, nodes, strict=True))
    on_a_cell = components * sum(math.comb(tdim + 1, dim + 1) * nodes[dim] for dim in range(tdim))
    entries = int((0.4 if tdim == 2 else 0.2) * cells * on_a_cell**2)
    if degree == 1:
        entries = components**2 * (edges + vertices // 2)
    return Sizes(tdim, True, components, cells, blocks, rows, ranks), Findings(entries)


def choose(sizes, findings, **options):
    return policy.choose(parse_settings("", options), sizes, findings)


def parts(recipe):
    return (recipe.smoother, *(recipe.coarse or (None, None)))


def standing(sizes, findings, **options):
    return replace(findings, built=choose(sizes, findings, **options))


def given_up(findings, progress=BREAKDOWN):
    slow = policy.with_progress(findings, progress)
    return replace(slow, abandoned=slow.abandoned | {findings.built})


@pytest.mark.parametrize(
    ("problem", "expected"),
    [
        (cube(100, 4, tdim=2), ("blocks", "linear", "multifrontal")),
        (cube(12, 4), ("blocks", "linear", "multifrontal")),
        (cube(50, 2), ("blocks", "linear", "aggregation")),
        (cube(6, 3, 3), ("blocks", "linear", "multifrontal")),
        (cube(60, 2, 3), ("blocks", "linear", "aggregation")),
        (cube(200, 2, ranks=512), ("blocks", "linear", "multigrid")),
        (cube(10, 2, tdim=2), (None, "all", "multifrontal")),
        (cube(30, 1, 2, tdim=2), (None, "all", "multifrontal")),
        (cube(50, 1), (None, "all", "aggregation")),
        (cube(40, 1, 3), (None, "all", "aggregation")),
    ],
)
def test_the_first_choice(problem, expected):
    recipe = choose(*problem)
    assert parts(recipe) == expected
    assert recipe.definite


def test_an_interval_is_factorised():
    n = 10**6
    sizes = Sizes(1, True, 1, n, (n + 1, n, 0, 0), (n + 1, n, 0, 0))
    assert choose(sizes, Findings(2 * n)).is_direct


def test_aggregation_is_only_for_real_symmetric_matrices():
    sizes, findings = cube(50, 2)
    assert choose(sizes._replace(real=False), findings).coarse.solver == "multigrid"
    skew = replace(findings, symmetric=False, hermitian=False)
    assert choose(sizes, skew).coarse.solver == "multigrid"


def test_waves_get_quadratics_and_never_multigrid():
    sizes, findings = cube(12, 4)
    recipe = choose(sizes, replace(findings, indefinite=True))
    assert (recipe.coarse.space, recipe.definite) == ("quadratic", False)
    sizes, findings = cube(50, 1)
    assert choose(sizes, replace(findings, indefinite=True)).is_direct


def test_a_standing_recipe_gives_way_only_for_a_real_saving():
    sizes, findings = cube(8, 4, tdim=2)
    findings = standing(sizes, findings)
    assert not findings.built.is_direct
    assert choose(sizes, replace(findings, solves=2)) == findings.built
    assert choose(sizes, replace(findings, solves=20)).is_direct


@pytest.mark.parametrize("short", [False, True])
def test_only_short_waves_in_2d_are_factorised_at_once_at_high_degree(short):
    sizes, findings = cube(40, 8, tdim=2)
    assert choose(sizes, replace(findings, indefinite=True, short_waves=short)).is_direct == short


@pytest.mark.parametrize(
    ("degree", "expected"), [(2, (None, "all", "jacobi")), (4, ("blocks", None, None))]
)
def test_a_mass_dominated_matrix_gets_no_coarse_level(degree, expected):
    sizes, findings = cube(16, degree)
    assert parts(choose(sizes, replace(findings, mass_share=0.9))) == expected


def test_many_ranks_factorise_a_large_level_with_mumps():
    assert choose(*cube(30, 2, ranks=64), method="direct").coarse.solver == "pivoting"
    assert choose(*cube(30, 2, ranks=2), method="direct").coarse.solver == "multifrontal"


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"method": "bank"}, ("blocks", "quadratic")),
        ({"method": "star"}, ("vertex_stars", "linear")),
        ({"smoother": "edge_stars"}, ("edge_stars", "linear")),
        ({"coarse_space": "bubbles"}, ("blocks", "bubbles")),
        ({"method": "direct"}, (None, "all")),
    ],
)
def test_the_users_choices_bind(options, expected):
    assert parts(choose(*cube(8, 4), **options))[:2] == expected


@pytest.mark.parametrize(
    "options", [{"method": "star"}, {"smoother": "blocks"}, {"coarse_space": "linear"}]
)
def test_a_chosen_part_rules_the_direct_solve_out(options):
    sizes, findings = cube(6, 4)
    for _ in range(20):
        findings = given_up(standing(sizes, findings, **options))
        assert not findings.built.is_direct


def test_a_good_pace_is_kept_and_a_bad_one_ends_in_a_factorisation():
    sizes, findings = cube(8, 3, 3)
    findings = standing(sizes, findings)
    assert choose(sizes, policy.with_progress(findings, Progress(10, 4, 6))) == findings.built
    assert choose(sizes, policy.with_progress(findings, Progress(60, 150, 8))).is_exact


def test_a_slow_start_alone_does_not_buy_a_dear_factorisation():
    sizes, findings = cube(20, 3, 3)
    findings = standing(sizes, findings)
    assert choose(sizes, policy.with_progress(findings, Progress(4, math.inf, 8))) == findings.built


def test_a_plateau_after_a_good_start_is_waited_out_but_not_for_ever():
    sizes, findings = cube(16, 2, 3)
    findings = standing(sizes, findings)

    def stays(steps, gained):
        progress = Progress(steps, math.inf, 9 - gained, gained)
        return choose(sizes, policy.with_progress(findings, progress)) == findings.built

    assert stays(16, gained=3)
    assert not stays(16, gained=0.1)
    assert not stays(300, gained=8)


@pytest.mark.parametrize(
    ("problem", "stretch", "smoother"),
    [
        (cube(15, 3), Stretch(90, 2, 8), "lines"),
        (cube(15, 2, 3), Stretch(30, 1.7, 5), "lines"),
        (cube(15, 3), Stretch(2.2, 1.2, 3), "blocks"),
        (cube(100, 4, tdim=2), Stretch(90, 2, 70), None),
    ],
)
def test_stretched_cells_get_lines_in_3d_and_a_factorisation_in_2d(problem, stretch, smoother):
    sizes, findings = problem
    assert choose(sizes._replace(stretch=stretch), findings).smoother == smoother


def test_a_thin_body_is_factorised_unless_a_face_is_held():
    sizes, findings = cube(10, 3, 3)
    sizes = sizes._replace(stretch=Stretch(100, 100, 11))
    assert choose(sizes, replace(findings, fixed_share=0.002)).is_direct
    assert choose(sizes, replace(findings, fixed_share=1 / 31)).smoother == "lines"


def test_without_the_memory_to_factorise_a_slow_solve_gets_stars():
    sizes, findings = cube(20, 3, 3)
    findings = standing(sizes, replace(findings, memory=4e9))
    slow = policy.with_progress(findings, Progress(300, 400, 8))
    assert choose(sizes, slow).smoother == "vertex_stars"


def test_escalation_tries_nothing_twice_and_ends_with_pivoting():
    sizes, findings = cube(20, 3, 3)
    tried = []
    while (findings := standing(sizes, findings)).built not in tried:
        tried.append(findings.built)
        findings = given_up(findings)
    assert tried[0].smoother == "blocks"
    assert {recipe.coarse for recipe in tried[-2:]} == {
        ("all", "multifrontal"),
        ("all", "pivoting"),
    }
    assert findings.built == tried[-1]


def test_a_solve_is_judged_again_unless_it_has_kept_a_good_pace():
    judged = Progress(4, 2.0, 8)
    assert policy.is_news(judged, None)
    assert not policy.is_news(Progress(6, 2.1, 7), judged)
    assert policy.is_news(Progress(10, 3.0, 5), judged)
    # The first verdict on a stalled solve has only given it the benefit of the doubt.
    assert policy.is_news(Progress(6, 500, 8), Progress(4, 500, 8))


def test_a_failed_multigrid_is_replaced_and_says_nothing_of_the_matrix():
    sizes, findings = cube(50, 2)
    for solver in ("aggregation", "multigrid"):
        coarse = choose(sizes, findings).coarse
        assert coarse.solver == solver
        findings = policy.after_failure(parse_settings("", {}), findings, coarse, False)
    recipe = choose(sizes, findings)
    assert recipe.coarse.solver.factorises
    assert recipe.definite


@pytest.mark.parametrize(("by_size", "next_smoother"), [(False, "edge_stars"), (True, None)])
def test_stars_that_resonate_give_way_and_stars_that_do_not_fit_are_refused(by_size, next_smoother):
    sizes, findings = cube(8, 4)
    settings = parse_settings("", {"method": "star"})
    first = policy.choose(settings, sizes, findings)
    recipe = policy.choose(
        settings, sizes, policy.after_failure(settings, findings, first.smoother, by_size)
    )
    assert (recipe and recipe.smoother) == next_smoother


def test_a_factorisation_that_does_not_fit_is_not_tried_with_another_library():
    sizes, findings = cube(8, 4)
    settings = parse_settings("", {"method": "direct"})
    part = Coarse(*policy.choose(settings, sizes, findings).coarse)
    assert policy.choose(settings, sizes, policy.after_failure(settings, findings, part, False))
    assert not policy.choose(settings, sizes, policy.after_failure(settings, findings, part, True))


@pytest.mark.parametrize(("n", "moves"), [(6, True), (30, False)])
def test_a_time_loop_moves_to_a_factorisation_only_where_that_pays(n, moves):
    sizes, findings = cube(n, 3)
    exact = []
    for _ in range(30):
        findings = policy.after_solve(standing(sizes, findings), 20, 9)
        exact.append(findings.built.is_exact)
    assert exact[:2] == [False, False]
    assert exact[-1] == moves


def test_a_small_change_keeps_the_factors_but_only_under_our_own_krylov_method():
    sizes, fresh = cube(10, 3)
    old = standing(sizes, fresh, method="direct")
    changed = policy.after_new_values(old, fresh, 1e-3)
    assert choose(sizes, changed, method="direct").lagged
    assert not choose(sizes, replace(changed, steered=False), method="direct").lagged
    assert not choose(sizes, policy.after_new_values(old, fresh, 0.2), method="direct").lagged


def test_findings_about_values_end_with_them():
    sizes, fresh = cube(50, 2)
    spoilt = given_up(standing(sizes, replace(fresh, indefinite=True, solves=5)))
    assert policy.after_new_values(spoilt, fresh, 0.0) == spoilt
    for change in (1e-6, 1.0):
        recipe = choose(sizes, policy.after_new_values(spoilt, fresh, change))
        assert recipe.definite
        assert parts(recipe) == ("blocks", "linear", "aggregation")


def test_what_must_be_exact_is_so_whatever_the_options():
    sizes, findings = cube(20, 3)
    exact = replace(findings, must_be_exact=True)
    for options in ({}, {"method": "bank"}, {"coarse_pc_type": "gamg"}, {"method": "hierarchical"}):
        recipe = choose(sizes, exact, **options)
        assert recipe.is_exact
