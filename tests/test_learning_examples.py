"""The examples that learn through a solver must improve on held-out data."""

import pathlib
import runpy

import jax
import pytest

EXAMPLES = pathlib.Path(__file__).parents[1] / "examples"


def run(name, **options):
    with jax.enable_x64(False):
        return runpy.run_path(str(EXAMPLES / name))["main"](**options)


@pytest.mark.slow
def test_a_learned_dictionary_beats_a_sampled_one_with_either_batching():
    sampled, learned = run("learn_dictionary.py", batching="sequential", steps=100)
    assert learned < 0.92 * sampled
    wide = run("learn_dictionary.py", batching="wide", steps=100)
    assert wide == pytest.approx((sampled, learned), rel=0.01)


@pytest.mark.slow
def test_a_learned_strength_of_total_variation_beats_the_first_guess(tmp_path):
    noisy, guessed, learned = run("tune_variation.py", side=64, path=tmp_path / "picture.png")
    assert learned > max(noisy, guessed) + 2 and (tmp_path / "picture.png").exists()
