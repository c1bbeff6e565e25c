import numpy as np
import pandas as pd


def panel(rows=600, seed=0):
    """Each firm is in one industry, and has a row for each of 20 years."""
    rng, firm = np.random.default_rng(seed), np.arange(rows) // 20
    frame = pd.DataFrame({"firm": firm, "year": np.arange(rows) % 20, "industry": firm // 6})
    frame["x"], frame["z"] = rng.standard_normal((2, rows)) + np.sin(firm)
    frame["kind"] = rng.choice(list("abc"), rows)
    return frame.assign(y=2 * frame.x + 5 * np.sin(firm) + rng.standard_normal(rows))
