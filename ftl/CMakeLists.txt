tenure_layer(ftl tenure_policies tenure_io)
