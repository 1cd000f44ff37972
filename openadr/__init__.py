"""OpenADR 2.0b: the generated model, signatures, the VTN and the VEN."""
