"""From a log of curves to summaries with their covariance, and to direct estimates."""
