"""A ThreadPoolExecutor with threads to spare: `idle` after a few tasks, or `loaded` with short ones."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor

import load


def resize_image(_image: int) -> None:
    time.sleep(0.002)


with ThreadPoolExecutor(load.CLIENTS) as executor:
    list(executor.map(resize_image, range(load.CLIENTS)))
    if sys.argv[2] == "loaded":
        load.run(lambda client: executor.submit(resize_image, client).result())
    else:
        time.sleep(load.SECONDS)
load.print_truth(None)
