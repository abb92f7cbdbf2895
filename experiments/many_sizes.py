"""The memory maps and the memory of a process that tries one frame size after another."""

import argparse

import jax
import psutil

import otfs_jax as oj
from otfs_jax.parallel import programs

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--sizes", type=int, default=200)
parser.add_argument("--kept-maps", type=int, default=programs.KEPT_MAPS)
options = parser.parse_args()
programs.KEPT_MAPS = options.kept_maps
model = oj.ChannelModel("EVA")

for count in range(1, options.sizes + 1):
    link = oj.Link(oj.Frame(16 + count, 4, 16), channel=model)
    draw = link.draw(jax.random.key(0), 2)
    x = oj.mmse(link.receive(draw, 0.1), draw.channel, link.frame, 0.1)
    x.block_until_ready()
    if count % max(options.sizes // 10, 1) == 0:
        megabytes = psutil.Process().memory_info().rss / 1e6
        print(f"{count} sizes: {programs.count_maps():,} maps, {megabytes:,.0f} MB")
