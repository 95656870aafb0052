"""A posterior of transitions that updates round by round, for the learners."""
