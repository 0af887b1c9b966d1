"""Finding a policy's weights and PM intervals by stochastic gradient descent on simulated paths."""
