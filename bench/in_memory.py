"""FAISS's IVF fast scan, in this process and on one thread: the limit that no database overhead holds back."""

import time
from collections.abc import Iterator

import faiss
import numpy as np

from bench import engines
from bench.datasets import OPERATOR_TIE, Dataset
from bench.engines import K, Point

# How many times k rows have their true distances computed.
_REFINEMENTS = (3, 10, 30)


def sweeps(data: Dataset) -> Iterator[tuple[str, list[Point]]]:
    """A name and a curve for each list count and depth of refinement."""
    # Each 4-bit code stands for two coordinates.
    rows, queries = (np.pad(part, [(0, 0), (0, part.shape[1] % 2)]) for part in (data.rows, data.queries))
    threads = faiss.omp_get_max_threads()
    for lists in engines.list_counts(data):
        faiss.omp_set_num_threads(threads)
        index = faiss.index_factory(rows.shape[1], f"IVF{lists},PQ{rows.shape[1] // 2}x4fsr,RFlat")
        faiss.extract_index_ivf(index).cp.min_points_per_centroid = 1
        index.train(rows[: 48 * lists])
        index.add(rows)
        faiss.omp_set_num_threads(1)
        for refinement in _REFINEMENTS:
            points: list[Point] = []
            for probes in engines.knob_values(range(1, lists + 1)):
                faiss.ParameterSpace().set_index_parameter(index, "nprobe", probes)
                faiss.ParameterSpace().set_index_parameter(index, "k_factor_rf", refinement)
                start = time.perf_counter()
                found = [index.search(query[None], K)[1][0] for query in queries]
                milliseconds = 1000 * (time.perf_counter() - start) / len(queries)
                grades = data.grade([ids[ids >= 0].tolist() for ids in found], K, OPERATOR_TIE)
                points.append(Point(probes, float(grades.recall.mean()), milliseconds))
                stalled = len(points) > 3 and points[-1].recall < points[-3].recall + 1e-3
                if stalled or points[-1].recall >= max(engines.RECALLS):
                    break
            yield f"faiss{lists}x{refinement}", points
    faiss.omp_set_num_threads(threads)
