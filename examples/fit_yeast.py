"""Fits a four-state gene to counts of STL1 mRNA in yeast cells after a salt shock.

Usage: python fit_yeast.py PATH

PATH is `Examples/data/filtered_data_2M_NaCl_Step.csv` from the repository MunskyGroup/SSIT. The
data are from Gregor Neuert's laboratory. docs/case-study.md describes the model.
"""

import sys

import jaxcrn as crn

START = {"t0": 3.17, "k12": 78, "k21o": 1.92e5, "k21i": 3200, "k23": 0.402, "k34": 7.8}
START |= {"k32": 1.62, "k43": 2.28, "dr": 0.294, "kr1": 0.0468, "kr2": 0.72, "kr3": 59.4}
START |= {"kr4": 3.24}

STL1 = crn.Network(
    species={"g1": 1, "g2": 0, "g3": 0, "g4": 0, "RNA": 0},
    parameters=START,
    rules={
        "since": "max(time - t0, 0)",
        "pulse": "(1 - exp(-0.00414*since))*exp(-0.426*since)",
        "Hog1": "9.3e9*(pulse/(1 + pulse/6.4e-4))^3.1",
    },
    reactions=[
        crn.Reaction("g1 <-> g2", rate=("k12", "max(0, k21o*(1 - k21i*Hog1))")),
        crn.Reaction("g2 <-> g3", rate=("k23", "k32")),
        crn.Reaction("g3 <-> g4", rate=("k34", "k43")),
        crn.Reaction("-> RNA", propensity="kr1*g1 + kr2*g2 + kr3*g3 + kr4*g4"),
        crn.Reaction("RNA ->", rate="dr"),
    ],
)
EXPERIMENT = {
    "observe": {"RNA_STL1_total_TS3Full": "RNA"},
    "where": {"Replica": 1},
    "start": "steady",
}

if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    result = crn.fit(STL1, sys.argv[1], **EXPERIMENT)
    print(result)
    result.plot().savefig("fit_yeast.png", dpi=80)
    print("Wrote fit_yeast.png")
