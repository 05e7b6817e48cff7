"""Guides and encoders as users write them."""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer.autoguide import AutoNormal
from torch import nn


class Convolution(nn.Module):
    """A mean-field guide around the readings. It has one state per channel."""

    def __init__(self, model):
        super().__init__()
        states = model.state_dim
        self.layer = nn.Conv1d(2 * states, 2 * states, 3, padding=1)

    def posterior(self, batch):
        x = batch.values.nan_to_num(3.0).to(self.layer.weight)
        shift, log_sd = self.layer(torch.cat([x - 3, batch.mask], -1).mT).mT.chunk(2, -1)
        return dist.Normal(x + 0.1 * shift, 0.1 * log_sd.exp())

    def forward(self, batch):
        pyro.module("convolution", self)
        with batch.plate():
            pyro.sample("z", self.posterior(batch).to_event(2))


def closure(model):
    """The same as a function, with a parameter that only the store holds."""
    net = Convolution(model)

    def guide(batch):
        pyro.module("net", net)
        width = pyro.param("width", torch.tensor(1.0), constraint=dist.constraints.positive)
        posterior = net.posterior(batch)
        with batch.plate():
            pyro.sample("z", dist.Normal(posterior.loc, width * posterior.scale).to_event(2))

    return guide


def per_sequence(model):
    """Not amortised: each training sequence has its own parameters."""
    return AutoNormal(model, create_plates=lambda batch: batch.plate())


class GRU(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.gru = nn.GRU(inputs, outputs // 2, batch_first=True, bidirectional=True)

    def forward(self, features, lengths):
        packed = nn.utils.rnn.pack_padded_sequence(features, lengths, batch_first=True, enforce_sorted=False)
        return nn.utils.rnn.pad_packed_sequence(self.gru(packed)[0], True, total_length=features.shape[1])[0]


class Attention(nn.Module):
    """It has dropout, as torch's layer does by default."""

    def __init__(self, inputs, outputs):
        super().__init__()
        self.embed = nn.Linear(inputs, outputs)
        self.layer = nn.TransformerEncoderLayer(outputs, 2, 8, batch_first=True)

    def forward(self, features, lengths):
        padding = torch.arange(features.shape[1]) >= lengths[:, None]
        return self.layer(self.embed(features), src_key_padding_mask=padding)
