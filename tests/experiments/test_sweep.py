"""The sweep itself, on parts that take no time."""

from dataclasses import replace

import pytest

from experiments.sweep import judging
from experiments.sweep.parts import PARTS
from experiments.sweep.references import black_scholes, lewis

BY_NAME = {part.name: part for part in PARTS}


@pytest.fixture(autouse=True)
def references_go_elsewhere(tmp_path, monkeypatch):
    monkeypatch.setattr(judging, "FOLDER", tmp_path)


def test_each_part_has_a_name_of_its_own_and_each_family_300_draws():
    assert len(BY_NAME) == len(PARTS)
    for family in {part.family for part in PARTS}:
        assert (
            sum(len(part.rows()) for part in PARTS if part.family is family and part.model.name == "black_scholes")
            >= 300
        )


@pytest.mark.parametrize("name", ["european-black_scholes", "digital-black_scholes"])
def test_the_two_references_agree(name):
    rows = replace(BY_NAME[name], count=40).rows()
    assert (abs(lewis(rows) - black_scholes(rows)) < 1e-10 * rows.size).all()


def test_a_part_passes_only_while_its_prices_match():
    part = replace(BY_NAME["european-heston"], count=40)
    assert judging.judge(part).passes
    assert not judging.judge(replace(part, references=(lambda rows: lewis(rows) + 1e-8 * rows.size,))).passes
