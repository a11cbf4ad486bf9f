# CPack runs this on the files of each package, before it packs them. It adds what Debian's policy
# asks of a package, and `cmake --install` has no use for.

function(compress file)
  execute_process(COMMAND gzip -9nf ${file} COMMAND_ERROR_IS_FATAL ANY)
endfunction()

string(TIMESTAMP date "%a, %d %b %Y %H:%M:%S +0000" UTC)
foreach(component ${CPACK_COMPONENTS_ALL})
  string(TOUPPER ${component} upper)
  set(root ${CPACK_TEMPORARY_DIRECTORY}/${component})
  set(changelog ${root}/usr/share/doc/${CPACK_DEBIAN_${upper}_PACKAGE_NAME}/changelog)
  file(WRITE ${changelog} "tenure (${CPACK_PACKAGE_VERSION}) unstable; urgency=medium

  * Built from Tenure's source tree, whose Git history lists the changes.

 -- ${CPACK_PACKAGE_CONTACT}  ${date}
")
  file(GLOB pages ${root}/usr/share/man/man8/*.8)
  foreach(file ${changelog} ${pages})
    compress(${file})
  endforeach()

  file(GLOB binaries ${root}/usr/bin/* ${root}/usr/lib/tenure/*.so)
  execute_process(COMMAND strip --remove-section=.comment ${binaries} COMMAND_ERROR_IS_FATAL ANY)

  # Whatever the builder's umask is.
  execute_process(COMMAND chmod -R u=rwX,go=rX ${root} COMMAND_ERROR_IS_FATAL ANY)
endforeach()
