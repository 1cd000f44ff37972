"""The function sets, one to a module: its rows of the table, and the behaviour that is its own."""

from ieee2030_5.server.sets import (
    assignments,
    billing,
    capability,
    der,
    der_programs,
    end_device,
    flow_reservation,
    load_control,
    messaging,
    metering,
    prepayment,
    pricing,
    response,
    software,
    subscription,
    support,
)

RESOURCES = (
    *capability.RESOURCES,
    *end_device.RESOURCES,
    *assignments.RESOURCES,
    *support.RESOURCES,
    *subscription.RESOURCES,
    *response.RESOURCES,
    *software.RESOURCES,
    *der.RESOURCES,
    *der_programs.RESOURCES,
    *load_control.RESOURCES,
    *metering.RESOURCES,
    *pricing.RESOURCES,
    *messaging.RESOURCES,
    *billing.RESOURCES,
    *prepayment.RESOURCES,
    *flow_reservation.RESOURCES,
)
