"""What every layer may use: arrays, output, ONNX nodes, and the machine's resources."""
