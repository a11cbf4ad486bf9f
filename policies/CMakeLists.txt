tenure_layer(policies tenure_base)
