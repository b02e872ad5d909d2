"""How to read each figure of a flight's report, by the figure's name."""

CAPTIONS = {
    "gamma": (
        "Left: how much the vehicle amplifies a command of each frequency. For a certificate, the "
        "orange bounds must lie below 1/L. The flight did not test the hatched frequencies: the "
        "dotted curve is a guess, and a resonance could hide there. Middle and right: a flat line "
        "means that the gain depends neither on time nor on the command's size."
    ),
    "forward": (
        "Left: a good model's dashes lie on the measurement. Right: flat lines mean that the "
        "vehicle did not change in flight."
    ),
    "replay": (
        "A prediction, not a flight. Where blue lies below grey, that controller would have "
        "followed the reference model better than no adaptation."
    ),
    "nugap": (
        "How unlike the reference model the vehicle is at each frequency, from 0 (the same) to 1. "
        "The peak of the blue curve is the ν-gap."
    ),
    "balance": "How far the vehicle and the pendulum were from their targets. A cross is a fall.",
    "metrics": (
        "Left: the closer the two lines, the better the vehicle follows the reference model. "
        "Right: their difference in each second, which falls as a controller learns."
    ),
}
