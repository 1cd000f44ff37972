"""The official XSDs: finding them, validating against them, generating the models."""
