"""Running, storing, analysing and plotting trials. Only the stages of `running` load TensorFlow."""
