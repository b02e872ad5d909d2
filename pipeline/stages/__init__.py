"""Each stage turns one analysis into metrics, curves, a figure and plain sentences.

A stage is the function `run` of the module that has its name.
"""

STAGES = {
    "quality": ("Quality", "Check the timing, the poses, the ground time and the excitation."),
    "gamma": ("Gain and certificate", "Estimate the gain γ, and check L against it."),
    "forward": ("Forward model", "Fit the forward model."),
    "replay": ("Replay", "Audit the logged adaptation, and replay it with other settings."),
    "nugap": ("ν-gap", "Estimate the ν-gap to the reference model."),
    "metrics": ("Model following", "Compute the RMS errors, saturation and loop timing."),
}
"""The title in a report, and the command's help."""

POOLED_STAGES = ("gamma", "forward")
"""Those that can take several flights as one."""
