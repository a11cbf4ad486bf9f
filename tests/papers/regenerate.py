"""Measures the papers' claims and writes docs/measurements/papers.md. scripts/papers runs it.

Usage: regenerate.py BUILD_FOLDER OUTPUT.md
"""

import json
import math
import os
import pathlib
import random
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from statistics import mean

SOURCE = pathlib.Path(__file__).resolve().parents[2]
TRACES = pathlib.Path(os.environ.get("TENURE_TRACES", SOURCE.parent / "shared" / "traces"))
# Each at 2.5% and 10% of its working set, in MiB.
CASES = {
    "cloudphysics": (["cloudphysics_sample.vscsi"], (26, 105)),
    "P2": (["arc_P2.lis.zst"], (12, 47)),
    "P3": (["arc_P3.lis.zst"], (10, 40)),
    "OLTP": (["arc_OLTP.lis.zst", "--sector-size", "4096"], (18, 73)),
    "flashsim": (["flashsim.disksim.zst"], (8, 33)),
}


class Lab:
    """Runs the program and the brute-force tests of one build."""

    def __init__(self, build, scratch):
        self.build = build
        self.scratch = scratch

    def tenure(self, *arguments):
        command = [self.build / "tenure", *arguments, "--json"]
        return json.loads(subprocess.check_output(list(map(str, command))))

    def sim(self, trace, sizes, policies, *options, container="256KiB"):
        """A result for each size and policy, sizes first."""
        file, *flags = CASES[trace][0]
        return self.tenure("sim", TRACES / file, *flags, "--container-size", container,
                           "--cache-size", ",".join(f"{size}MiB" for size in sizes),
                           "--policy", ",".join(policies), "--wfue", "off", *options)

    def ten_cases(self, policies, *options):
        """For each policy, its results in the order of CASES."""
        rows = [row for trace, (_, sizes) in CASES.items()
                for row in self.sim(trace, sizes, policies, *options)]
        return {policy: [row for row in rows if row["policy"] == policy] for policy in policies}

    def brute_force(self, test):
        """The properties that a test recorded. It must pass."""
        report = self.scratch / "tests.json"
        subprocess.run([self.build / "tests/policies/offline/offline_policies_tests",
                        f"--gtest_filter={test}*", f"--gtest_output=json:{report}"],
                       check=True, stdout=subprocess.DEVNULL)
        [result] = json.loads(report.read_text())["testsuites"][0]["testsuite"]
        return result


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def claims(*rows):
    return table(["The paper says", "We measure", "Holds"],
                 [(said, found, "yes" if holds else "**no**") for said, found, holds in rows])


def by(rows, key):
    return {row[key]: row for row in rows}


def span(values, form):
    values = list(values)
    return f"{min(values):{form}} to {max(values):{form}}"


def changes(rows, baseline, figure):
    return [row[figure] / base[figure] - 1 for row, base in zip(rows, baseline, strict=True)]


def saving(rows, baseline, figure="erasures"):
    return -mean(changes(rows, baseline, figure))


def gap(result, name):
    return (f"beaten in {result[name + '_beaten']} of {result[name + '_cases']} small cases, by "
            f"{float(result[name + '_mean_gap']):.1%} on average over all, and "
            f"{float(result[name + '_worst_gap']):.0%} at worst")


def oracle_under_quota(lab, oracle, share):
    """At the 10% sizes, with a share of the flash writes that it makes without a limit."""
    rows = []
    for (trace, (_, sizes)), free in zip(CASES.items(), oracle[1::2]):
        touched = 4096 * (free["block_reads"] + free["block_writes"])
        budget = f"{100 * share * free['flash_bytes_written'] / touched:.4f}%"
        rows += lab.sim(trace, sizes[1:], ["oracle"], "--write-budget", budget)
    return rows


def belady_section(lab):
    runs = lab.ten_cases(["unit-lru", "min", "min+", "oracle", "pannier", "ripq"])
    lru, best, plus, oracle, pannier, ripq = runs.values()
    without = {name: lab.ten_cases(["oracle"], "--policy-param", f"oracle.{name}=off")["oracle"]
               for name in ("r1", "trim", "cfr", "sort")}
    twice = lab.ten_cases(["oracle"], "--policy-param", "oracle.hits=2")["oracle"]
    quota = {share: saving(oracle_under_quota(lab, oracle, share), oracle[1::2], "read_hit_ratio")
             for share in (0.25, 0.75)}
    large = [lab.sim(trace, sizes[1:], ["min", "oracle"], container="2MiB")
             for trace, (_, sizes) in CASES.items()]

    def erasures(rows):
        return sum(row["erasures"] for row in rows)

    def hits(rows):
        return mean(row["read_hit_ratio"] for row in rows)

    lost = max(abs(change) for change in changes(oracle, best, "read_hit_ratio"))
    simple = saving(plus, best) / saving(oracle, best)
    twice_lost, twice_saved = (saving(twice[::2], oracle[::2], figure)
                               for figure in ("read_hit_ratio", "erasures"))
    covered = (hits(pannier) - hits(lru)) / (hits(best) - hits(lru))
    names = [f"{trace}, {size} MiB" for trace, (_, sizes) in CASES.items() for size in sizes]
    return f"""## Cheng et al., "Erasing Belady's Limitations" (USENIX ATC 2016)

Ten cases: five public traces, each at 2.5% and 10% of its working set, with 256 KiB containers and
no DRAM tier. Figures are means over the cases, and erasures are modelled. The paper has 34 far
larger traces, 2 MiB containers and a DRAM cache. Its C is `oracle`, and its LRU is `unit-lru`.

{claims(
    ("C has MIN's hit ratio with 55% to 67% fewer erasures",
     f"hit ratios differ by at most {lost:.1%}; {saving(oracle, best):.0%} fewer erasures "
     f"({saving([pair[1] for pair in large], [pair[0] for pair in large]):.0%} with 2 MiB "
     "containers at the 10% sizes)", lost < 0.001 and saving(oracle, best) >= 0.55),
    ("C has 6% to 40% fewer erasures than M+", f"{saving(oracle, plus):.0%} fewer",
     saving(oracle, plus) >= 0.06),
    ("R1 and TRIM, which make M+, give most of the saving", f"{simple:.0%} of it", simple > 0.5),
    ("MIN has 10% to 75% more hits than LRU", f"{hits(best) / hits(lru) - 1:.0%} more",
     hits(best) / hits(lru) >= 1.1),
    ("On small caches, asking two hits of each insertion costs 41% of the hits and saves 79% of "
     "the erasures", f"costs {twice_lost:.0%}, saves {twice_saved:.0%}",
     twice_lost <= 0.46 and twice_saved >= 0.74),
    ("On large caches, a quarter of the erasures costs 39% of the hits, and three quarters 13%",
     f"{quota[0.25]:.0%} and {quota[0.75]:.0%}", quota[0.25] <= 0.44 and quota[0.75] <= 0.18),
    ("Pannier covers 33% to 52% of the gap in hits from LRU to MIN",
     f"our Pannier-style policy covers {covered:.0%}", covered >= 0.33),
    ("RIPQ+ has about LRU's hit ratio",
     f"our RIPQ-style policy has {hits(ripq):.3f}, and LRU {hits(lru):.3f}",
     hits(ripq) >= 0.95 * hits(lru)),
    ("Both save about as many of LRU's erasures as C does of MIN's",
     f"{saving(pannier, lru):.0%} and {saving(ripq, lru):.0%}",
     min(saving(pannier, lru), saving(ripq, lru)) >= 0.5))}

Part of the saving comes from `oracle`'s write buffer, 1 MiB of RAM that `min` does not have. The
last column is the share of its hits that the buffer serves.

{table(["Case", "Hit ratio", "Erasures: `min`", "`min+`", "`oracle`", "Saved", "Hits from RAM"],
       [(name, f"{ours['read_hit_ratio']:.4f}", f"{base['erasures']:,}", f"{half['erasures']:,}",
         f"{ours['erasures']:,}", f"{saving([ours], [base]):.0%}",
         f"{ours['figures']['buffer_block_hits'] / ours['block_read_hits']:.0%}")
        for name, base, half, ours in zip(names, best, plus, oracle)])}

With one technique switched off, `oracle` makes this many more erasures over the ten cases together.
R1 adds nothing to copy-forward reduction, which drops the same blocks from the write buffer.

{table([f"`oracle.{name}`" for name in without],
       [[f"{erasures(rows) / erasures(oracle) - 1:+.1%}" for rows in without.values()]])}
"""


def dare_section(lab):
    offline = {}
    for zipf in (0.65, 0.95):
        rows = lab.tenure("plan", "damage", f"zipf:objects=1000,requests=10000,alpha={zipf}",
                          "--cache-size", "200KiB,2400KiB")["results"]
        offline[zipf] = (by(rows[:7], "policy"), by(rows[7:], "policy"))
    small, large = ([pair[size]["fif"]["damage_over_dare"] for pair in offline.values()]
                    for size in (0, 1))
    classic = [rows[policy]["damage_over_dare"] for pair in offline.values() for rows in pair
               for policy in ("lru", "fifo", "random")]
    optimum = lab.brute_force("DareTest.HasTheFewestMisses")

    online = []
    for zipf, delta in ((0.65, 0.48), (0.95, 0.66)):
        for capacity in (50, 100):
            study = lab.tenure("plan", "retention", "--files", 200, "--zipf", zipf, "--delta", delta,
                               "--capacity-files", capacity)
            online.append((zipf, delta, capacity, by(study["simulated"], "policy")))
    ratios = [row["damage_over_dare"] for *_, rows in online for policy, row in rows.items()
              if policy != "dare-delta" and row["damage"] is not None]
    curves = {name: lab.tenure("plan", "retention", "--files", 200, "--damage", name, "--requests", 0,
                               "--delta", "0.1,0.3,0.5,0.7,0.9")["curve"]
              for name in ("linear", "quadratic", "cubic")}
    falls = all(a["damage"] > b["damage"] for curve in curves.values()
                for a, b in zip(curve, curve[1:]))

    def ratio(row):
        return "misses more" if row["damage"] is None else f"{row['damage_over_dare']:.2f}"

    return f"""## Shukla and Abouzeid, DARE

Damage is modelled, as the square of each write's retention. Offline: the paper's 10,000 requests
for 1,000 files, with Zipf exponents 0.65 and 0.95. Online: 100,000 Poisson requests for 200 files.

{claims(
    ("On small caches DARE does 2 to 3 times less damage than FiF, with the same misses",
     f"{span(small, '.2f')} times less with room for 50 files", max(small) >= 2),
    ("That ratio nears 1 as the cache grows", f"{span(large, '.2f')} with room for 600",
     max(large) <= 1.1),
    ("LRU, FIFO and random do far more damage than DARE", f"{span(classic, '.2f')} times as much",
     min(classic) >= 2),
    ("No policy with as few misses does less damage than DARE (theorem 1)",
     f"by brute force, DARE is {gap(optimum, 'dare')}", optimum["dare_beaten"] == "0"),
    ("DARE-Δ does 2 to 4 times less damage than LRU, FIFO and random at their best fixed retention",
     f"where they reach its miss ratio, they do {span(ratios, '.2f')} times its damage", min(ratios) >= 2),
    ("Damage falls as Δ rises", "see the curve below", falls))}

With square damage, the few files that stay for the whole run outweigh all the rest. DARE keeps them
as long as FiF does, and the classic policies, which miss more, write them several times for less.

DARE-Δ draws retentions from an exponential distribution, whose mean square is twice that of a fixed
retention of the same mean. Its gain is in a small cache, where the others cannot reach its miss
ratio at any retention. Damage as a multiple of DARE-Δ's:

{table(["Zipf", "Δ", "Room, in files", "DARE-Δ's miss ratio", "LRU", "FIFO", "Random"],
       [(zipf, delta, capacity, f"{rows['dare-delta']['miss_ratio']:.3f}",
         *(ratio(rows[policy]) for policy in ("lru", "fifo", "random")))
        for zipf, delta, capacity, rows in online])}

The solver's damage per request, for 200 files with Zipf exponent 0.85:

{table(["Damage", *(f"Δ = {point['delta']}" for point in curves["linear"])],
       [(name, *(f"{point['damage']:.4g}" for point in curve)) for name, curve in curves.items()])}
"""


def write_object_trace(path, zipf):
    """As in the paper, reads and writes rank the objects independently."""
    generator = random.Random(1)
    objects, requests = 10_000, 250_000
    sizes = [4096 * round(256 * 16**generator.random()) for _ in range(objects)]
    ranked = {op: generator.sample(range(objects), objects) for op in ("read", "write")}
    weights = [rank**-zipf for rank in range(1, objects + 1)]
    lines = ["time_s,op,offset_bytes,size_bytes"]
    for number, rank in enumerate(generator.choices(range(objects), weights, k=requests)):
        op = "write" if generator.random() < 0.2 else "read"
        chosen = ranked[op][rank]
        lines.append(f"{number / 10},{op},{chosen << 24},{sizes[chosen]}")
    path.write_text("\n".join(lines))
    return path


def hgreedy_section(lab):
    placement, costs = [], []
    for zipf in (0.7, 0.8, 0.9):
        trace = write_object_trace(lab.scratch / "objects.csv", zipf)
        study = lab.tenure("plan", "tiers", trace, "--dram", "5%", "--nvm", "80%",
                           "--write-exponent", "0,2")
        placement.append({(row["policy"], row["h"]): row for row in study["placement"]})
        costs.append({(row["policy"], row["h"]): row for row in study["costs"]})

    def figure(runs, name, policy="online", h=2):
        return mean(run[policy, h][name] for run in runs)

    def shares(kind, policy):
        return " : ".join(f"{100 * figure(placement, f'{tier}_{kind}_share', policy):.0f}"
                          for tier in ("dram", "nvm", "disk"))

    writes, reads = ([figure(placement, name, h=h) for h in (0, 2)]
                     for name in ("nvm_write_share", "nvm_read_share"))
    larger = figure(costs, "nvm_mean_bytes") / figure(costs, "dram_mean_bytes")
    missed = (figure(placement, "disk_read_share") - figure(placement, "disk_read_share", "offline"))
    power = figure(costs, "watts") / figure(costs, "watts", "dram-only", 0)
    cost = figure(costs, "cost_over_dram")
    faster = figure(costs, "access_seconds", "nvm-only", 0) / figure(costs, "access_seconds")
    return f"""## Sethi and Suri, NV-FogStore (H-Greedy)

250,000 requests, 10 a second and a fifth of them writes, for 10,000 objects of 1 to 16 MiB.
DRAM holds 5% of the bytes and NVM 80%. Figures are means over Zipf exponents 0.7, 0.8 and 0.9, with
h = 2 unless stated. Time, power and cost are modelled. Power and cost rise with the request rate,
which the paper does not give.

{claims(
    ("Raising h from 0 to 2 lowers NVM's share of the writes",
     f"from {writes[0]:.1%} to {writes[1]:.1%}", writes[1] < writes[0]),
    ("It raises NVM's share of the reads", f"from {reads[0]:.1%} to {reads[1]:.1%}",
     reads[1] > reads[0]),
    ("NVM holds much larger objects than DRAM", f"{larger:.1f} times as large", larger >= 1.5),
    ("Online comes near offline: reads from DRAM, NVM and disk are 44 : 41 : 16 against 49 : 39 : 12",
     f"{shares('read', 'online')} against {shares('read', 'offline')}", missed <= 0.05),
    ("Power and cost fall far below those of DRAM alone", f"to {power:.0%} and {cost:.0%}",
     max(power, cost) < 0.5),
    ("Access takes about half as long as with NVM alone", f"{1 / faster:.0%} as long",
     faster >= 1.8))}
"""


def write_prac_demand(path, zipf):
    """The paper's: 100 files at 14 nodes, with rates drawn at random and weighted by rank."""
    generator = random.Random(1)
    rates = []
    for _ in range(100):
        draws = [generator.random() for _ in range(14)]
        rates.append([draw / sum(draws) for draw in draws])
    for node in range(14):
        for rank, row in enumerate(sorted(rates, key=lambda row, at=node: -row[at]), 1):
            row[node] /= rank**zipf
    lines = ["file," + ",".join(f"node{node}" for node in range(14))]
    for file, row in enumerate(rates):
        chances = [1 - math.exp(-rate) for rate in row]
        lines.append(f"{file}," + ",".join(str(chance / sum(chances)) for chance in chances))
    path.write_text("\n".join(lines))
    return path


def prac_section(lab):
    skewed = write_prac_demand(lab.scratch / "skewed.csv", 0.8)
    uniform = write_prac_demand(lab.scratch / "uniform.csv", 0)

    def costs(demand, weight, *options):
        plan = lab.tenure("plan", "--probabilities", demand, "--storage-weight", weight, *options)
        return {row["strategy"]: row["cost"] for row in plan["strategies"]}

    linear = {weight: costs(skewed, weight) for weight in (0.01, 0.1, 0.5, 1)}
    unaware = [run["retention-unaware"] / run["plan"] for run in linear.values()]
    rounded = [costs(skewed, weight, "--storage-cost", degree, "--rounding", "random")
               for degree in ("quadratic", "cubic") for weight in (0.0001, 0.001, 0.01)]
    rounding = [run["unlimited"] / run["lower-bound"] for run in rounded]
    limited = [costs(uniform, 0.001, "--storage-cost", "quadratic", "--capacity-files", capacity)
               for capacity in (20, 50, 80)]
    filling = [run["fill-cache"] / run["popularity"] for run in limited]
    unicast = [costs(skewed, weight, "--unicast")["plan"] / run["plan"]
               for weight, run in linear.items()]
    exact = lab.brute_force("PracTest.UnlimitedCaches")
    bounded = lab.brute_force("PracTest.LimitedCaches")
    return f"""## Shukla and Abouzeid, "Proactive Retention Aware Caching" (INFOCOM 2017)

The paper's generated demand: 100 files, 14 nodes, 24 slots, Zipf exponent 0.8. Costs are modelled.

{claims(
    ("A retention-unaware plan costs much more, once storage weighs over 0.1",
     ", ".join(f"{ratio:.1f}" for ratio in unaware) + " times as much at weights " +
     ", ".join(map(str, linear)), min(unaware[2:]) >= 1.5),
    ("For unlimited caches the best plan is found in polynomial time",
     f"with the corrections in [planning.md](../guides/planning.md), ours equals brute force in all "
     f"{exact['cases']} small cases", "failures" not in exact),
    ("Random rounding costs little more than the relaxed optimum",
     f"{span(rounding, '.3f')} times as much", max(rounding) <= 1.1),
    ("With convex cost and uniform demand, Fill-Cache clearly beats filling by popularity",
     f"it costs {span(filling, '.3f')} times as much", mean(filling) <= 0.95),
    ("Multicast never costs more than unicast", f"unicast costs {span(unicast, '.2f')} times as much",
     min(unicast) >= 1))}

Against brute force, Fill-Cache is {gap(bounded, 'fill_cache')}.
With our refinement it is {gap(bounded, 'refined')}.
"""


INTRODUCTION = """# The papers' claims, measured

`scripts/papers` writes this page; do not edit it. Every figure comes from a seeded simulation, so
none depends on the machine. Our workloads are not the papers', and a claim that fails here may hold
on theirs. A claim holds if we measure about what the paper says, or better;
`tests/papers/regenerate.py` has each threshold. [offline.md](../reference/offline.md) and
[planning.md](../guides/planning.md) describe the models, and where they depart from the papers.
"""


def main(build, output):
    missing = [flags[0] for flags, _ in CASES.values() if not (TRACES / flags[0]).exists()]
    if missing:
        sys.exit(f"{TRACES} lacks {', '.join(missing)}; set TENURE_TRACES to their folder")

    def measure(section):
        with tempfile.TemporaryDirectory() as scratch:
            return section(Lab(pathlib.Path(build).resolve(), pathlib.Path(scratch)))

    with ThreadPoolExecutor() as pool:
        sections = pool.map(measure, (belady_section, dare_section, hgreedy_section, prac_section))
        pathlib.Path(output).write_text("\n".join([INTRODUCTION, *sections]), encoding="utf-8")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
