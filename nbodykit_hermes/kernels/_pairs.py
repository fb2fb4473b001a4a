"""The pairs of objects that are closer than some separation."""

from __future__ import annotations

from ._compile import Floats, Ints, kernel
from ._neighbors import Listing, find_runs, room_for_runs


@kernel
def list_pairs(
    listing: Listing, centers: Floats, start: int, first: Ints, second: Ints
) -> tuple[int, int]:
    """List the neighbors of centers[start:], as indices into `centers` and into `listing`.

    Only the nearest periodic image of a neighbor counts. `first` and `second` are filled for as
    many centers as are sure to fit, so they must be longer than the listing. Returns the next
    center, and the number of pairs.
    """
    rows, half, count = listing.rows, listing.box / 2, 0
    runs, images = room_for_runs(listing)
    for c in range(start, len(centers)):
        if count + rows.shape[1] >= len(first):
            return c, count
        x, y, z = centers[c, 0], centers[c, 1], centers[c, 2]
        for run in range(find_runs(listing, x, y, z, False, runs, images)):
            for j in range(runs[run, 0], runs[run, 1]):
                dx, dy = rows[0, j] - images[run, 0], rows[1, j] - images[run, 1]
                dz = rows[2, j] - images[run, 2]
                first[count], second[count] = c, j
                count += (
                    (dx * dx + dy * dy + dz * dz <= listing.reach**2)
                    & (-half[0] < dx <= half[0])
                    & (-half[1] < dy <= half[1])
                    & (-half[2] < dz <= half[2])
                )
    return len(centers), count
