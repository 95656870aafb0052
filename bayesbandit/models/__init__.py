"""The generative models. A fit's draws are draws from their posteriors, so read these first."""
