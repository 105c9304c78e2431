"""Write valley_wells.csv and valley_pumps.csv: heads simulated on valley.msh, as in the manual."""

from pathlib import Path

import numpy as np

from hippylib_psvgd.problems import elliptic
from hippylib_psvgd.problems.meshes import read_mesh

HERE = Path(__file__).parent
PUMP, RATE, NOISE = (514600, 4319800), 1500, 0.3

grid = [(x, y) for x in np.linspace(512700, 515400, 4) for y in (4318800, 4319550, 4320300)]
points = (grid + np.random.default_rng(0).uniform(-200, 200, (len(grid), 2))).round()
model = elliptic.build(
    mesh=read_mesh(HERE / "valley.msh"),
    points=points,
    noise=NOISE,
    heads={"river": 135, "lake": 120},
    pumps=[PUMP],
    rates=[RATE],
    recharge=2e-4,
    transmissivity=400,
    correlation_length=2000,
    prior_deviation=0.7,
)
rows = [
    f"W{n},{x:.0f},{y:.0f},{head:.2f},{NOISE},"
    for n, ((x, y), head) in enumerate(zip(points, model.values, strict=True), 1)
]
rows.insert(4, f"W13,513100,4320650,NA,{NOISE},dry")
header = "well,easting,northing,head (m),sd (m),remark"
(HERE / "valley_wells.csv").write_text("\n".join([header, *rows]) + "\n")
(HERE / "valley_pumps.csv").write_text(f"name,x,y,rate\nwaterworks,{PUMP[0]},{PUMP[1]},{RATE}\n")
