tenure_layer(io tenure_base Boost::headers Threads::Threads PkgConfig::liburing
             PkgConfig::libnbd PkgConfig::libnvme PkgConfig::blkid ${CMAKE_DL_LIBS})
