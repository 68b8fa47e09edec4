// Package deploy tests the Dockerfile, deploy/ and scripts/release without a
// container engine. It is a module of its own, so that the libraries that read
// those files are no dependencies of the product.
package deploy
