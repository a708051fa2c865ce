"""A small convolutional network, fitted to the reference trees."""

from ...runtime.parameters import Parameter
from ..declaration import Detector, working_cell

DETECTOR = Detector(
    name="learned",
    title="Learned network",
    help=(
        "Learns what the centre of a tree looks like, and how large its crown is, from your own reference "
        "trees. The most accurate method on photos. It needs a few hundred trees, and no graphics card."
    ),
    citation=(
        "Ronneberger, Fischer and Brox (2015), U-Net, MICCAI; Zhou, Wang and Krähenbühl (2019), Objects as points."
    ),
    kinds=("chm", "photo"),
    implementation="method:Learned",
    least_trees=200,
    parameters=(
        Parameter(
            "min_probability", "Least probability", None,
            "Less likely trees are left out. Training chooses the value with the best F1 on held-out plots.",
            limits=(0.0, 1.0),
        ),
        Parameter(
            "min_height", "Lowest tree", 2.0, "Nothing lower is a tree.", unit="m", limits=(0.0, 100.0),
        ),
        Parameter(
            "steps", "Training steps", 0,
            "How long each network trains. With 0 it follows the number of trees. More helps with thousands of trees.",
            limits=(0, 100_000), advanced=True,
        ),
        working_cell(None),
    ),
)  # fmt: skip
