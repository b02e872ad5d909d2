"""The stages of `lipflight analyze`, which turn a flight into metrics, figures and sentences.

The mathematics is in the package `analysis`. A stage is the function `run` of the module that has
its name. It takes a `subject.Subject` and returns `findings.Findings`. `runner.analyse` calls the
stages in the order of `STAGES`.
"""

STAGES = {
    "quality": ("Quality", "Check the timing, the poses, the ground time and the excitation."),
    "gamma": ("Gain and certificate", "Estimate the gain γ, and check L against it."),
    "forward": ("Forward model", "Fit the forward model."),
    "replay": ("Replay", "Audit the logged adaptation, and replay it with other settings."),
    "nugap": ("ν-gap", "Estimate the ν-gap to the reference model."),
    "metrics": ("Model following", "Compute the RMS errors, saturation and loop timing."),
}
"""By name: the stage's title in a report, and the help of its command."""

POOLED_STAGES = ("gamma", "forward")
"""The stages that can pool several flights of one vehicle."""
