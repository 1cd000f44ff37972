"""SunSpec inverters and meters, over Modbus TCP and RTU."""
