"""Workers decode a folder of images into batches for one consumer, while one of them is killed and replaced.

usage: python batches.py FOLDER      (needs NumPy and Pillow)
"""

import multiprocessing
import queue
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import shm_alloc
from numpy.typing import NDArray
from PIL import Image, UnidentifiedImageError

WORKERS, BATCH, SIDE = 3, 8, 224
Jobs = dict[int, list[Path]]


def decode(heap: shm_alloc.Heap, jobs: Jobs) -> None:
    for number, paths in jobs.items():
        batch, count = heap.empty((len(paths), SIDE, SIDE, 3), "uint8"), 0
        for path in paths:
            try:
                with Image.open(path) as image:
                    batch[count] = image.convert("RGB").resize((SIDE, SIDE))
                count += 1
            except (UnidentifiedImageError, OSError) as error:
                print(f"passing over {path}: {error}", file=sys.stderr)
        heap.queue("batches").put((number, batch[:count]))


def batches(heap: shm_alloc.Heap, paths: list[Path]) -> Iterator[NDArray[np.uint8]]:
    """Yield each batch once. A worker that dies is replaced by one that does what has not arrived."""
    ready = heap.queue("batches", maxsize=2)
    missing = {start // BATCH: paths[start : start + BATCH] for start in range(0, len(paths), BATCH)}

    def start(index: int) -> multiprocessing.Process:
        share = {number: paths for number, paths in missing.items() if number % WORKERS == index}
        worker = multiprocessing.Process(target=decode, args=(heap, share), daemon=True)
        worker.start()
        return worker

    workers = [start(index) for index in range(WORKERS)]
    while missing:
        for index, worker in enumerate(workers):
            if worker.exitcode is not None and worker.exitcode > 0:
                raise RuntimeError(f"worker {index} has failed")
            if worker.exitcode is not None and worker.exitcode < 0:
                print(f"worker {index} was killed, and is replaced")
                workers[index] = start(index)
        try:
            number, batch = ready.get(timeout=0.1)
        except queue.Empty:
            continue
        # A batch that its killed worker had sent may come again from the replacement.
        if missing.pop(number, None):
            yield batch
    for worker in workers:
        worker.kill()
        worker.join()
    while not ready.empty():
        ready.get()


def main(folder: Path) -> None:
    heap = shm_alloc.Heap(size="256M")
    images, sums, has_killed = 0, np.zeros(3), False
    for batch in batches(heap, sorted(path for path in folder.rglob("*") if path.is_file())):
        images += len(batch)
        sums += batch.sum(axis=(0, 1, 2))
        del batch
        for victim in [] if has_killed else multiprocessing.active_children()[:1]:
            victim.kill()
            victim.join()
            has_killed = True
    print(f"{images} images, mean colour {(sums / max(images, 1) / SIDE**2).round(2).tolist()}")
    heap.recover()
    print(f"{heap.stats().live_bytes >> 10} KiB of the heap are still in use")


if __name__ == "__main__":
    if len(sys.argv) != 2 or not Path(sys.argv[1]).is_dir():
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
