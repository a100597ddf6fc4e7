"""One pickle of each kind of object, with what it did when next used.

`python -m tests.stored_objects FILE` writes them. Format 1's were written by running this file
under that release, so `objects` must keep to what the installed version has.
"""

import lzma
import pickle
import sys
import warnings

import torch
from torch import nn

import torchrisk
import torchrisk.functional as RF
from tests.problems import fit, rare_losses
from tests.training.trainers import TRAINERS, make
from torchrisk import envs, metrics, optim, policies, training
from torchrisk._format import FORMAT_VERSION
from torchrisk.rollout import rollout

SAMPLES = (torch.arange(60.0) * 0.7).sin()
LOGITS, CLASSES = SAMPLES.view(20, 3), torch.arange(20) % 3


def ppo_trainers():
    """Each with a small network, to keep the files small."""
    env = rare_losses(2, (0.05, 0.2))
    options = {"tail": 0.2, "env_steps": 6000, "validation_episodes": 0, "seed": 0}

    def policy():
        return policies.NetworkPolicy((), horizon=4, num_states=5, num_actions=2, hidden=(4,))

    return {
        "ppo": training.CVaRPPO(env, policy(), **options),
        "constrained_ppo": training.CVaRConstrained(
            env, policy(), limit=5, method="ppo", **options
        ),
    }


def stateful_modules():
    """Those whose `state_dict` changes with use, and that format 1 did not have."""
    return {
        "cvar with memory": torchrisk.CVaRLoss(0.2, memory=100),
        "spectral with memory": torchrisk.SpectralRiskLoss(RF.WangDistortion(0.5), memory=100),
        "worst group": torchrisk.WorstGroupLoss(3, step_size=0.5),
        "constraint with memory": torchrisk.RiskConstraint(
            torchrisk.CVaRLoss(0.2, memory=100), 0.5
        ),
    }


def _players():
    betting, grid = envs.BettingGame(), envs.HazardGrid()
    tetris, traffic = envs.Tetris(width=6, height=6, horizon=5), envs.TrafficGrid(horizon=5)
    network = policies.MLPPolicy(betting.observation_size, 9, hidden=(4,), return_scale=8.0)
    table = policies.TabularPolicy(24, 4, return_bins=[-3.0])
    nn.init.normal_(table.logits)
    return {
        "betting": (betting, network),
        "grid": (grid, table),
        "tetris": (tetris, policies.LinearSoftmaxPolicy(8, weight=-SAMPLES[:8])),
        "traffic": (traffic, traffic.pre_timed_policy()),
    }


def objects():
    wang, cvar = RF.WangDistortion(0.5), torchrisk.CVaRLoss
    made = {
        "mean": torchrisk.MeanLoss(maximize=True),
        "cvar": cvar(0.2),
        "gcvar": torchrisk.GCVaRLoss(0.2, maximize=True),
        "threshold": torchrisk.RockafellarUryasevLoss(0.2),
        "spectral": torchrisk.SpectralRiskLoss(wang),
        "cpt": torchrisk.CPTLoss(maximize=True),
        "entropic": torchrisk.EntropicRiskLoss(2.0),
        "evar": torchrisk.EVaRLoss(0.2),
        "risk averse": torchrisk.RiskAverse(nn.CrossEntropyLoss(ignore_index=2), cvar(0.2)),
        "constraint": torchrisk.RiskConstraint(cvar(0.2), limit=0.5),
        "cvar metric": metrics.CVaR(0.2),
        "sketch metric": metrics.ValueAtRisk(0.2, relative_accuracy=0.05),
        "spectral metric": metrics.SpectralRisk(wang),
        "cpt metric": metrics.CPTValue(),
        "gaussian policy": policies.GaussianPolicy(3, 2, hidden=(4,)),
        "categorical policy": policies.CategoricalPolicy(nn.Linear(3, 2)),
        **_players(),
        **{f"{name} trainer": make(name) for name in TRAINERS},
    }
    if FORMAT_VERSION > 1:
        made.update(stateful_modules(), **ppo_trainers())
        made["chi square"] = torchrisk.ChiSquareLoss(0.5)
        made["worst group metric"] = metrics.WorstGroup(3)
        for kind in (optim.SPSA, optim.NewtonSPSA, optim.MPS):
            made[kind.__name__] = kind([torch.zeros(3)], seed=0)
    return made


def use(thing, shift=0.0):
    """Use an object once as its kind is used, and give the numbers that show its state."""
    kind, samples = type(thing).__name__, (SAMPLES + shift).requires_grad_()
    if isinstance(thing, tuple):
        played = rollout(*thing, 8, seed=0)
        return [played.returns, played.log_prob.detach()]
    if hasattr(thing, "episodes_played"):
        before = [parameter.detach().clone() for parameter in thing.policy.parameters()]
        before.append(torch.as_tensor(getattr(thing, "multiplier", 0.0)))
        fit(thing, 2)
        return [*before, thing.iteration]
    if isinstance(thing, torch.optim.Optimizer):
        (x,) = thing.param_groups[0]["params"]
        thing.step(lambda: (x - 1).square().sum())
        return [x.clone()]
    if isinstance(thing, policies.Policy):
        return [thing(LOGITS, torch.zeros(20)).detach()]
    groups = [CLASSES.repeat(3)] if kind.startswith("WorstGroup") else []
    if hasattr(thing, "compute"):
        thing.update(samples.detach(), *groups)
        return [thing.compute()]
    log_prob = torch.zeros(60, requires_grad=True)
    if kind == "RiskAverse":
        loss = thing(samples.view(20, 3), CLASSES)
    elif kind == "RiskConstraint":
        loss = thing(-samples.mean(), samples, log_prob)
    else:
        loss = thing(samples, *groups, log_prob=log_prob)
    gradients = torch.autograd.grad(loss, [samples, log_prob], materialize_grads=True)
    return [loss.detach(), *gradients]


def write(path):
    torch.manual_seed(0)
    saved = {}
    for name, thing in objects().items():
        for shift in (0.3, 0.6):
            use(thing, shift)
        stored = pickle.dumps(thing)
        saved[name] = stored, use(pickle.loads(stored))
    with lzma.open(path, "wb") as file:
        pickle.dump(saved, file)


def read(path):
    with lzma.open(path) as file:
        return pickle.load(file)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write(sys.argv[1])
