# The context is a folder that deploy/build-image has filled, so no base image is needed.
FROM scratch
COPY --chown=65532:65532 data /data
COPY root /
USER 65532:65532
ENV TREECAST_DATA_DIR=/data TREECAST_KEY_FILE=/etc/treecast/group.key
EXPOSE 7400/tcp 7400/udp 7480/tcp 7481/tcp
ENTRYPOINT ["/usr/bin/treecast"]
CMD ["node"]
