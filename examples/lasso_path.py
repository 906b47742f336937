"""Draws the recipes' lasso path: python examples/lasso_path.py docs/path.png"""

import sys

import jax
import matplotlib.pyplot as plt
import numpy as np

import fastquartic_jax as fq


def main(path: str) -> None:
    rng, effects = np.random.default_rng(0), [2, 0, 0.5, -1, 0]
    A = rng.normal(size=(300, 5))
    y = A @ effects + rng.uniform(-1, 1, 300)
    weights = 1.01 * np.abs(4 * y**3 @ A).max() * np.geomspace(1, 1e-5, 200)
    sol = jax.vmap(lambda weight: fq.l4_regression(A, y, l1=weight))(weights)
    figure, ax = plt.subplots(figsize=(7, 2.6), layout="constrained")
    ax.semilogx(weights, sol.x, label=[f"{effect:g}" for effect in effects])
    ax.set(xlabel="ℓ1 weight", ylabel="coefficient")
    ax.legend(title="true effect", frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=120)


if __name__ == "__main__":
    main(sys.argv[1])
