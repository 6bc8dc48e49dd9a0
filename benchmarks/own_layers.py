"""What a user's own combiner costs against the stock one, for the same L-MMSE vectors."""

from collections.abc import Callable

from cellfree_sionna.study.running.quiet import load_tensorflow

from .measuring import Ratio, ratio_table, side_by_side, write_report


def main() -> None:
    load_tensorflow()
    import tensorflow as tf

    import cellfree_sionna as cf

    from .detector import BITS, Slot

    class OwnLocalMMSE(cf.LocalMMSECombiner):
        def combining_vectors(self, h_hat, error_covariance, serving, symbol_variance):
            weighted = h_hat * tf.cast(symbol_variance, h_hat.dtype)[:, :, None]
            noise = tf.reduce_sum(error_covariance, 2) + tf.eye(h_hat.shape[2], dtype=h_hat.dtype)
            return tf.linalg.solve(weighted @ tf.linalg.adjoint(h_hat) + noise, h_hat)

    def frame(scenario: str, selector: str) -> Callable[[cf.LocalMMSECombiner], Callable[[], object]]:
        def with_combiner(combiner: cf.LocalMMSECombiner) -> Callable[[], object]:
            link = cf.CellFreeLink(scenario, selector, decoder="fast", combiner=combiner)
            return tf.function(lambda: link(1, 5.0), autograph=False)

        return with_combiner

    def slot(combiner: cf.LocalMMSECombiner) -> Callable[[], object]:
        sent = Slot(64, 4, 16)
        detector = tf.function(cf.CellFreeDetector(sent.grid, BITS, combiner=combiner, decoder=sent.decoder))
        return lambda: detector(*sent.arguments)

    cases = {
        "A frame of `small` with `llsf`": frame("small", "llsf"),
        "A frame of `paper` with `llsf`": frame("paper", "llsf"),
        "A frame of `paper` with `llr-m`": frame("paper", "llr-m"),
        "A slot of `CellFreeDetector`, 64 APs × 4 antennas, 16 users": slot,
    }
    ratios = []
    for measure, work in cases.items():
        own, stock = side_by_side(work(OwnLocalMMSE()), work(cf.LocalMMSECombiner("l-mmse")))
        ratios.append(Ratio(measure, f"{1e3 * own:,.0f} against {1e3 * stock:,.0f} ms", own / stock))
    write_report("own_layers", ratio_table(ratios))


if __name__ == "__main__":
    main()
