"""The nearest of many points to each of many others."""

from torch import Tensor


def nearest_rows(points: Tensor, queries: Tensor, count: int = 1) -> Tensor:
    """For each of the queries [Q, d], the row numbers [Q, count] of its nearest points [P, d], found in float32.

    All must be finite, and `count` at most P.
    """
    import faiss

    centre = points.mean(0)  # float32 has no digits to spare for the offset
    found = faiss.knn(*((rows - centre).float().cpu().contiguous().numpy() for rows in (queries, points)), count)[1]
    return queries.new_tensor(found).long()
