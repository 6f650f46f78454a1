"""What `jaxport warm` does."""

from argparse import Namespace


def run(args: Namespace) -> int:
    from tqdm import tqdm

    from jaxport.solver.backend.kernel_cache import cache_folder
    from jaxport.solver.backend.warm import warm

    with tqdm(desc="compiling", unit=" kernels", disable=None, smoothing=0) as bar:

        def tell(done: int, total: int) -> None:
            bar.total, bar.n = total, done
            bar.refresh()

        compiled, total = warm(args.device, tell)
    print(f"Compiled {compiled} kernel{'s' * (compiled != 1)}. All {total} are in {cache_folder()}.")
    return 0
