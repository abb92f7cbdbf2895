"""Compare with an independent model's curves, in standard errors.

Usage: python experiments/reference_ber.py CSV, where CSV has the columns fading,
receiver, snr_db, ber and standard_error.
"""

import csv
import math
import sys
from pathlib import Path

from common import simulate

import otfs_jax as oj

oj.use_cpu_cores()
rows = list(csv.DictReader(Path(sys.argv[1]).read_text().splitlines()))
for fading in dict.fromkeys(row["fading"] for row in rows):
    theirs = {
        (r["receiver"], float(r["snr_db"])): r for r in rows if r["fading"] == fading
    }
    names, snrs = (list(dict.fromkeys(column)) for column in zip(*theirs, strict=True))
    link = oj.Link(channel=oj.ChannelModel(fading=fading.replace("_", "-")))
    gaps = []
    for point in simulate(f"reference_{fading}", link, names, snrs, frames=2000):
        row = theirs[point.receiver, point.snr_db]
        if point.bit_errors:
            ours = (point.ber_high - point.ber_low) / (2 * 1.96)
            error = math.hypot(ours, float(row["standard_error"]))
            gaps.append(abs(point.ber - float(row["ber"])) / error)
    print(
        f"{fading}: {len(gaps)} points with errors, all within {max(gaps):.1f} standard errors"
    )
