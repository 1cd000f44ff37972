"""The HTTP-CoAP cross proxy and simulated appliances."""
