"""From LAS and LAZ files to clean heights above ground.

`loading` runs the steps in order: `decoding`, `ground` (with `ground_tin` and `ground_colour`), `terrain`,
and `heights` (with `noise`). The points wait in a `store` on disk, and come out as a `cloud`.
"""
