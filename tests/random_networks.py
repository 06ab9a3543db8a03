"""Seeded random networks."""

import random

import torch
from torch import nn


class Random(nn.Module):
    """Layers in a seeded order, on the last axis, with skips and with t and k among the features."""

    def __init__(self, seed, width, smooth=False):
        super().__init__()
        self.pick, self.layers, self.glue = random.Random(seed), nn.ModuleList(), []
        activations = nn.Tanh, nn.GELU, nn.SiLU, nn.Softplus, nn.ELU, nn.ReLU, nn.Sigmoid, nn.PReLU, nn.Mish
        activations = [a for a in activations if not (smooth and a in (nn.ELU, nn.ReLU, nn.PReLU))]
        size = width
        for _ in range(self.pick.randint(1, 4)):
            self.glue.append(self.pick.choice(["plain", "scalars", "skip", "products", "gate"]))
            size += {"scalars": 2, "skip": width, "products": size}.get(self.glue[-1], 0)
            wide = self.pick.choice([3, 5, 8, 13, 32, 37])
            norm = self.pick.choice(
                [nn.Identity(), nn.Identity(), nn.LayerNorm(wide), nn.RMSNorm(wide, 1e-5)]
            )
            linear = nn.Linear(size, wide, bias=self.pick.random() < 0.8)
            self.layers.append(nn.Sequential(linear, norm, self.pick.choice(activations)()))
            size = wide
        self.last = nn.Linear(size, width)
        self.pick.choice(list(self.parameters())).requires_grad_(False)

    def forward(self, t, state, k):
        x = h = state.movedim(1, -1)
        ones = torch.ones_like(x[..., :1])
        for glue, layer in zip(self.glue, self.layers, strict=True):
            if glue == "scalars":
                h = torch.cat([h, torch.sin(t) * ones, k.view(-1, *[1] * (x.ndim - 1)).expand_as(ones)], -1)
            elif glue == "gate":
                h = h * h.mean(-1, keepdim=True).sigmoid()
            elif glue != "plain":
                h = torch.cat([x, h], -1) if glue == "skip" else torch.stack([h, h * h], -1).flatten(-2)
            h = layer(h)
        return self.last(h).movedim(-1, 1)
