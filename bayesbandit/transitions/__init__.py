"""The posterior of people's transitions, under the model of `models/transitions.py`.

Sampling every person would be slow, so people are integrated out. In the order of the work:

1. `moves` holds a log's moves, and `panel` turns them into the model's data.
2. `log_odds` writes the model as a normal prior of each person's log-odds.
3. `likelihood` and `selection` replace the likelihoods of their moves and calls by Gaussians, which
   makes each person's posterior normal too (`conditional`).
4. `marginal` is what is then left: the likelihood of the population. `population` samples it.
5. `responders` puts back the two classes of the response.
6. `posterior` draws anyone's transition matrices, given the population's draws.

`fitting` does that for a user's log and priors, and stores and checks the result.
`learning` is a cut-down form that updates round by round.
"""
