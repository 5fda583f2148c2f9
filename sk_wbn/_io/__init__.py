"""Store a fitted model as versioned, plain data, or export it to ONNX."""
