"""Numbers in a table's labels."""

from tests.helpers import fit, refused

YEARS = {0: "Now", 1: "Next", 2: "After"}


def lines(groups, labels, **options):
    return groups.summary(labels=labels, **options).as_csv().splitlines()


def test_numbers_name_horizons_or_groups_but_never_true_and_false(data):
    res = fit(data.assign(odd=data.district % 2), window=(0, 2))
    flags, numbers = res.by("I(odd == 1)"), res.by("odd")
    for groups in (flags, numbers):
        found = lines(groups, YEARS)
        assert found[1] == lines(groups, None)[1]
        assert [line.split(",")[0] for line in found[2:8:2]] == list(YEARS.values())
    assert lines(flags, {0: "Now", 1: "Next"})[1] == lines(flags, None)[1]
    assert lines(flags, {False: "Even", True: "Odd", 2: "After"})[1].endswith("Even,Odd")
    assert lines(numbers, {0: "Even", 1: "Odd"})[1].endswith("Even,Odd")
    with refused("'tau[0]'"):
        lines(flags, YEARS, horizons=[1, 2])
