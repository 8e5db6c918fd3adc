"""The bare loop, on any torch model and any reward: here a small network fits a sine."""

import torch

import copes

torch.manual_seed(0)
model = torch.nn.Sequential(torch.nn.Linear(1, 32), torch.nn.Tanh(), torch.nn.Linear(32, 1))
inputs = torch.linspace(-3, 3, 64)[:, None]


@torch.no_grad()
def evaluate() -> float:
    return -torch.nn.functional.mse_loss(model(inputs), inputs.sin()).item()


weights = copes.Weights(dict(model.named_parameters()))
strategy = copes.CoPES(population=40, subspaces=4, sigma=1e-2, alpha=2e-2, seed=33)

print(f"error before: {-evaluate():.4f}")
for step in range(200):
    members = strategy.ask(step)
    rewards = []
    for member in members:
        weights.perturb(member)
        rewards.append(evaluate())
    weights.apply(strategy.tell(members, rewards))
print(f"error after: {-evaluate():.4f}")
